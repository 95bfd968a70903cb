import { ask } from "./actions.js";
import { showAttention } from "./attention.js";
import { byId, count, duration, element, millis } from "./dom.js";
import { plot } from "./plot.js";
import { lanes } from "./timeline.js";

const pollMillis = 1000;
const patienceMillis = 4000;
const rowsOfEachKind = 4;
const maxReplicas = 50;

function setHealth(label, tone) {
  Object.assign(byId("health"), { textContent: label, className: `chip ${tone}` });
  document.title = `${label} · xacache`;
}

function showHealth(data) {
  byId("node").textContent = `node ${data.node}`;
  byId("recover").hidden = !data.can_act;
  byId("read-only").hidden = data.can_act;
  if (data.loss || data.counts.heuristic || data.conditions.some((c) => c.needs_operator)) setHealth("Needs an operator", "bad");
  else if (!data.ready) setHealth(data.recovery_complete ? "Not ready" : "Recovering", "warn");
  else setHealth("Healthy", "good");
}

function figures(id, entries) {
  byId(id).replaceChildren(...entries.map(([label, tone, value]) => element("div", tone, element("dt", "", label), element("dd", "", value))));
}

function showLoad({ seconds }) {
  // The plots span whole minutes, back to the first transaction that is remembered.
  const first = seconds.findIndex((s) => s.committed + s.rolled_back + s.others > 0);
  const shown = seconds.slice(-60 * Math.ceil((first < 0 ? 1 : seconds.length - first) / 60));
  const last = shown.at(-1);
  const latency = (s, field) => (s.committed ? s[field] : null);
  const counts = [["committed", "good", "committed"], ["rolled back", "warn", "rolled_back"], ["unknown", "bad", "others"]];
  const percentiles = [["median", "blue", "p50_ms"], ["99th percentile", "violet", "p99_ms"]];

  figures("throughput-now", counts.map(([label, tone, field]) => [label, tone, count(last[field])]));
  figures("latency-now", percentiles.map(([label, tone, field]) => [label, tone, last.committed ? count(last[field]) : "–"]));
  plot(byId("throughput"), "Transactions a second", counts
    .map(([, tone, field], i) => ({ tone, filled: i === 0, values: shown.map((s) => s[field]) }))
    .filter(({ filled, values }) => filled || values.some(Boolean)));
  plot(byId("latency"), "Commit latency", percentiles.map(([, tone, field]) => ({ tone, values: shown.map((s) => latency(s, field)) })));
}

function table(headings, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", ...[cell].flat())));
  return element("table", "", element("thead", "", row("th", headings)), element("tbody", "", ...rows.map((cells) => row("td", cells))));
}

function hitRatio({ hits, misses }) {
  if (hits + misses === 0) return "–";
  const share = `${((100 * hits) / (hits + misses)).toFixed(1)}%`;
  const bar = element("span", "");
  bar.style.width = share;
  return [element("span", "ratio", bar), share];
}

function showResources({ caches, spaces }) {
  byId("caches").replaceChildren(caches.length === 0 ? element("p", "muted", "No cache is among the manager's resources.") : table(
    ["Name", "Hit ratio", "Reads", "Entries", "Evictions"],
    caches.map((c) => [[c.name, element("span", "muted", c.manager)], hitRatio(c), count(c.hits + c.misses), count(c.entries), count(c.evictions)]),
  ));
  byId("spaces-card").hidden = spaces.length === 0;
  byId("spaces").replaceChildren(table(
    ["Name", "Entries", "Locked", "Waiters", "Unusable"],
    spaces.map((s) => [[s.name, element("span", "muted", s.error)], ...[s.entries, s.locked, s.waiters, s.unusable].map(count)]),
  ));
}

const replicaTones = { live: "good", silent: "bad", revoked: "warn", settled: "blue" };

function showReplicas({ node, replicas, roster_error: error }) {
  const isLive = (r) => r.state === "live";
  // Those that are not live, and then those that lag most.
  const shown = replicas.length <= maxReplicas ? replicas
    : replicas.toSorted((a, b) => isLive(a) - isLive(b) || b.lag_seconds - a.lag_seconds).slice(0, maxReplicas);
  const more = replicas.length > shown.length ? `; txctl replicas lists all ${replicas.length}` : "";
  byId("replicas-card").hidden = replicas.length === 0 && !error;
  byId("live").textContent = error ? "" : `${replicas.filter(isLive).length} live${more}`;
  byId("replicas").replaceChildren(error ? element("p", "muted", error) : table(
    ["Host", "State", "Decides", "Heartbeat", "Lag"],
    shown.map((r) => [
      [r.host, element("span", "muted mono", r.id === node ? `${r.id} (this one)` : r.id)],
      element("span", `chip ${replicaTones[r.state]}`, r.state),
      r.disk ? "on its disk" : "in the database",
      `${duration(r.silence_seconds * 1000)} ago`,
      isLive(r) ? duration(r.lag_seconds * 1000) : "–",
    ]),
  ));
}

const outcomes = { undecided: ["active", "blue"], commit: ["committed", "good"], rollback: ["rolled back", "warn"], unknown: ["unknown", "bad"] };

function transactionRow(t, now) {
  const [label, tone] = outcomes[t.decision];
  const facts = [duration(millis(t.ended ?? now) - millis(t.since)), t.protocol, t.failure !== "_OTHER" && t.failure];
  const summary = element("div", "title", element("span", `chip ${tone}`, label),
    element("span", "muted", facts.filter(Boolean).join(" · ").replaceAll("_", " ")));
  return element("div", "transaction", element("div", "", element("div", "mono", t.id), summary), lanes(t, now));
}

function showTransactions({ transactions, counts, time }) {
  // The oldest active ones, and then the newest of each outcome, so that commits do not hide the rest.
  const rows = Object.keys(outcomes).flatMap((decision) => transactions
    .filter((t) => t.decision === decision && (t.state === "active" || t.state === "ended"))
    .slice(0, rowsOfEachKind)
    .map((t) => transactionRow(t, time)));
  byId("active").textContent = `${counts.active} active`;
  byId("transactions").replaceChildren(...(rows.length > 0 ? rows : [element("p", "muted", "None yet.")]));
}

let heardAt;
let paused = false;

function showContact(error) {
  document.body.classList.toggle("stale", Boolean(error));
  byId("lost").hidden = !error;
  if (!error) return;
  setHealth("No contact", "bad");
  const since = heardAt ? `What you see is from ${heardAt.toLocaleTimeString()}. ` : "";
  const text = `Lost contact with the service (${error.message}). ${since}Trying again…`;
  if (byId("lost").textContent !== text) byId("lost").textContent = text;
}

async function poll() {
  try {
    // The address is spelt out because fetch refuses a relative one on a page whose own has credentials.
    const response = await fetch(new URL("dashboard.json", location.origin + location.pathname), { signal: AbortSignal.timeout(patienceMillis) });
    if (!response.ok) throw new Error(`it answered ${response.status}`);
    const data = await response.json();
    for (const show of [showHealth, showAttention, showLoad, showResources, showReplicas]) show(data);
    if (!paused) showTransactions(data);
    heardAt = new Date();
    showContact(null);
  } catch (error) {
    showContact(error);
  }
  setTimeout(poll, pollMillis);
}

byId("recover").onclick = () => ask("Run a recovery pass?", "recover");
byId("pause").onclick = ({ target }) => {
  paused = !paused;
  target.ariaPressed = paused;
  target.textContent = paused ? "Resume" : "Pause";
};
poll();
