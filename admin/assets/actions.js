import { byId, element } from "./dom.js";

async function post(action, request) {
  const response = await fetch(new URL(`actions/${action}`, location.origin + location.pathname), {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(request),
  });
  const reply = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(reply.error ?? `the service answered ${response.status}`);
  return reply;
}

let asked = 0; // so that a late answer cannot fill the dialog of a later question

// ask shows an action's plan, and carries out that very plan if the operator agrees.
export async function ask(title, action, request = {}) {
  const [dialog, go, close] = ["dialog", "dialog-go", "dialog-close"].map(byId);
  const turn = ++asked;
  const show = (...children) => {
    if (turn === asked) byId("dialog-body").replaceChildren(...children);
    return turn === asked;
  };
  const fail = (error) => show(element("p", "bad", error.message));
  const wait = (text, closeLabel) => {
    go.hidden = true;
    close.textContent = closeLabel;
    show(element("p", "muted", text));
  };

  byId("dialog-title").textContent = title;
  close.onclick = () => dialog.close();
  wait("Looking at what this would do…", "Cancel");
  dialog.showModal();
  let plan;
  try {
    plan = await post(action, { ...request, preview: true });
  } catch (error) {
    return fail(error);
  }

  const parts = [element("ol", "", ...plan.steps.map((step) => element("li", "", step)))];
  parts.push(...(plan.warnings ?? []).map((warning) => element("p", "warn", warning)));
  const force = Object.assign(element("input", ""), { type: "checkbox", onchange: () => (go.disabled = !force.checked) });
  if (plan.objection) parts.push(element("label", "bad", force, ` Force it, although ${plan.objection}.`));
  if (!show(...parts)) return;
  go.hidden = false;
  go.disabled = Boolean(plan.objection);
  go.onclick = () => {
    wait("Working…", "Close");
    post(action, { ...request, force: force.checked, confirm: plan.digest }).then((done) => show(element("p", "", done.result)), fail);
  };
}
