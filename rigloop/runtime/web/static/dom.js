// Small helpers for the page. Users' text only ever goes in through textContent.

export const byId = (id) => document.getElementById(id);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setPressed(button, pressed) {
  button.setAttribute("aria-pressed", pressed);
}

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** One child of `parent` for each item. A child lasts as long as its key, and so does its focus. */
export function showList(parent, templateId, items, keyOf, fill) {
  const wanted = new Set(items.map((item) => String(keyOf(item))));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(child.dataset.key)) kept.set(child.dataset.key, child);
    else child.remove();
  }
  items.forEach((item, place) => {
    const key = String(keyOf(item));
    const child = kept.get(key) ?? byId(templateId).content.firstElementChild.cloneNode(true);
    child.dataset.key = key;
    fill(child, item);
    if (parent.children[place] !== child) parent.insertBefore(child, parent.children[place] ?? null);
  });
}

/** Styles `element` for an alarm, or for none. */
export function markAlarm(element, alarm) {
  if (alarm) Object.assign(element.dataset, { priority: alarm.priority, state: alarm.state });
  else delete element.dataset.priority;
}

/** A message names a setting as `time_scale=` or `size=5`. The page shows it in plain words. */
export const worded = (text) => text.replace(/`([a-z_]+)=([^`\n]*)`/g, (_, name, value) => `\u201c${name.replaceAll("_", " ")}\u201d${value && ` (${value})`}`);

let messageTimer;

export function tell(text, refused = false) {
  const message = byId("message");
  message.hidden = false;
  message.textContent = text;
  message.classList.toggle("refused", refused);
  clearTimeout(messageTimer);
  messageTimer = setTimeout(() => (message.hidden = true), refused ? 10000 : 2500);
}
