import { ask } from "./actions.js";
import { button, byId, duration, element, millis } from "./dom.js";
import { lanes } from "./timeline.js";

const maxShown = 10;
const kinds = { heuristic: ["Heuristic", "bad"], "in-doubt": ["In doubt", "warn"], stranger: ["Stranger", "blue"] };
const decisions = { commit: "decided: commit", rollback: "decided: roll back", unknown: "decision unknown" };

function notice(tone, heading, ...children) {
  return element("div", `card notice stack ${tone}`, element("div", "title", ...heading), ...children);
}

function buttonsFor({ id, state }) {
  if (state === "heuristic") return [button("Forget…", () => ask("Forget this heuristic outcome?", "forget", { target: id }))];
  return [
    button("Commit…", () => ask("Commit this transaction?", "resolve", { target: id, decision: "commit" })),
    button("Roll back…", () => ask("Roll this transaction back?", "resolve", { target: id, decision: "rollback" })),
  ];
}

function transactionNotice(t, data) {
  const [label, tone] = kinds[t.state];
  const age = element("span", "muted end age");
  if (t.since) age.dataset.since = t.since;
  const foreign = t.id.startsWith("xa:");
  return notice(
    tone,
    [element("span", `chip ${tone}`, label), element("h3", "mono", t.id), element("span", "chip", decisions[t.decision]), age],
    lanes(t, data.time),
    element("p", "", t.advice),
    data.can_act && !foreign && element("div", "buttons", ...buttonsFor(t)),
  );
}

function conditionNotice({ resource, task, since, error, needs_operator }) {
  const [label, tone] = needs_operator ? ["Needs an operator", "bad"] : ["Retrying", "warn"];
  const age = element("span", "muted end age");
  age.dataset.since = since;
  return notice(tone, [element("span", `chip ${tone}`, label), element("h3", "", `${resource}: ${task}`), age], element("p", "muted", error));
}

function notices(data, listed) {
  const all = [];
  if (data.loss) {
    all.push(notice(
      "bad",
      [element("span", "chip bad", "Loss"), element("h3", "", "Durable entries are not being served")],
      element("p", "", `The cause: ${data.loss}. Follow the runbook, and then accept the loss.`),
      data.can_act && element("div", "buttons", button("Accept the loss…", () => ask("Accept the loss?", "accept-loss"))),
    ));
  }
  all.push(...listed.map((t) => transactionNotice(t, data)));
  const more = Object.keys(kinds).reduce((sum, state) => sum + data.counts[state], -listed.length);
  if (more > 0) all.push(element("p", "muted", `And ${more} more, which txctl list shows.`));
  for (const { resource, error } of data.problems) {
    all.push(notice("warn", [element("span", "chip warn", "Problem"), element("h3", "", resource || "The log")], element("p", "muted", error)));
  }
  all.push(...data.conditions.map(conditionNotice));
  if (all.length > 0) return all;
  const text = data.ready ? "Nothing. No transaction is in doubt, and recovery is complete." : "Recovery is at work.";
  const done = data.recovery_committed + data.recovery_rolled_back > 0 &&
    `Since the start it has committed ${data.recovery_committed} and rolled back ${data.recovery_rolled_back}.`;
  return [notice(data.ready ? "good" : "warn", [element("span", "", text), element("span", "muted", done)])];
}

let shown; // The cards are rebuilt only when they change, so that a selection or a click survives.

export function showAttention(data) {
  const listed = data.transactions.filter((t) => t.state in kinds).slice(0, maxShown);
  const counts = Object.keys(kinds).map((state) => data.counts[state]);
  const state = JSON.stringify([listed, counts, data.loss, data.problems, data.conditions, data.ready, data.can_act, data.recovery_committed, data.recovery_rolled_back]);
  if (state !== shown) byId("attention").replaceChildren(...notices(data, listed));
  shown = state;
  for (const age of document.querySelectorAll(".age[data-since]")) {
    age.textContent = `for ${duration(millis(data.time) - millis(age.dataset.since))}`;
  }
}
