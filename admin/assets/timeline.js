import { duration, element, millis } from "./dom.js";

const tones = { enlist: "work", "sync log": "sync" };

// lanes draws a row for each branch, and one for the log, from the transaction's start to its last event.
export function lanes(transaction, now) {
  const events = (transaction.events ?? []).map((e) => ({ ...e, began: millis(e.began), ended: millis(e.ended ?? now) }));
  const start = Math.min(...events.map((e) => e.began));
  const end = Math.max(millis(transaction.ended ?? (transaction.state === "active" ? now : "1970-01-01T00:00:00Z")), ...events.map((e) => e.ended));
  const percent = (span) => `${(100 * span) / (end - start || 1)}%`;
  const states = new Map(transaction.branches.map((b) => [b.resource, b.state]));

  const grid = element("div", "lanes");
  for (const resource of new Set([...states.keys(), ...events.map((e) => e.resource)])) {
    const track = element("div", "track");
    const own = events.filter((e) => e.resource === resource);
    own.forEach((event, i) => {
      const until = event.phase === "enlist" ? (own[i + 1]?.began ?? end) : event.ended;
      const bar = element("span", event.failed ? "failed" : (tones[event.phase] ?? event.phase));
      bar.style.left = `min(${percent(event.began - start)}, 100% - 3px)`;
      bar.style.width = percent(until - event.began);
      bar.title = `${event.phase === "enlist" ? "work" : event.phase}: ${duration(until - event.began)}`;
      track.append(bar);
    });
    const name = Object.assign(element("span", "", resource || "the log"), { title: resource });
    grid.append(name, track, element("span", "muted", states.get(resource) ?? ""));
  }
  return grid;
}
