import { count } from "./dom.js";

const height = 130;
const margin = { left: 38, right: 4, top: 8, bottom: 20 };

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// ceiling returns a round number, with a round half, that is at least value.
function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= value) * unit;
}

// plot draws series of one value a second, the newest last. A null leaves a gap.
export function plot(container, label, series) {
  const width = container.clientWidth;
  const seconds = series[0].values.length;
  const top = ceiling(Math.max(...series.flatMap((s) => s.values)) || 1);
  const x = (i) => margin.left + (i / (seconds - 1)) * (width - margin.left - margin.right);
  const y = (value) => height - margin.bottom - (value / top) * (height - margin.top - margin.bottom);

  const svg = shape("svg", { width: "100%", height, role: "img", "aria-label": label });
  for (const value of [0, top / 2, top]) {
    svg.append(
      shape("line", { x1: x(0), x2: x(seconds - 1), y1: y(value), y2: y(value) }),
      shape("text", { x: margin.left - 6, y: y(value) + 4, "text-anchor": "end" }, count(value)),
    );
  }
  svg.append(
    shape("text", { x: x(0), y: height - 3 }, `${Math.round(seconds / 60)} min ago`),
    shape("text", { x: x(seconds - 1), y: height - 3, "text-anchor": "end" }, "now"),
  );
  for (const { values, tone, filled } of series.toReversed()) {
    const d = values.map((value, i) => (value === null ? "" : `${(values[i - 1] ?? null) === null ? "M" : "L"}${x(i)} ${y(value)}h0`)).join("");
    if (filled) svg.append(shape("path", { class: `area ${tone}`, d: `${d}V${y(0)}H${x(0)}` }));
    svg.append(shape("path", { class: `curve ${tone}`, d }));
  }
  container.replaceChildren(svg);
}
