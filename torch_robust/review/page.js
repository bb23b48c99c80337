"use strict";
// The rows' own text reaches the page only as text nodes, never as markup.
const byId = (id) => document.getElementById(id);
const { file, choices, extensible, items, key, name } = JSON.parse(byId("content").textContent);
const given = new Map(file.given);
const names = new Map(choices);
const isLabel = file.kind === "class" || file.kind === "tags";
const DIGITS = "1234567890";
const MOST_SHOWN = 30;

// `steps` holds what each answer or skip replaced, for undo.
let state = { at: 0, answers: {}, steps: [] };
let ticked = new Set(); // the tags of the row in view

function load() {
  try {
    const kept = JSON.parse(localStorage.getItem(key));
    if (kept?.answers && Array.isArray(kept.steps) && kept.at <= items.length) state = kept;
  } catch {
    // The next store() warns if nothing can be kept.
  }
}

function store() {
  try {
    localStorage.setItem(key, JSON.stringify(state));
  } catch {
    byId("warning").hidden = false;
  }
}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function rendered(shown) {
  if (shown.fields) {
    const line = ([field, value]) => element("tr", element("th", field), element("td", rendered(value)));
    return element("table", ...shown.fields.map(line));
  }
  if (!shown.image) return Object.assign(element("p", shown.text), { dir: "auto" });
  const image = Object.assign(element("img"), { src: shown.image, alt: "The image to check" });
  image.onload = () => image.classList.toggle("small", image.naturalHeight <= 64);
  return image;
}

function inWords(target) {
  if (target === null) return "none";
  if (Array.isArray(target)) return target.map(inWords).join(", ") || "no tags";
  return isLabel ? (names.get(target) ?? String(target)) : String(shortest(target));
}

// A float32 value has many more digits as a double than were ever typed.
function shortest(value) {
  const short = Number(value.toPrecision(7));
  return Math.fround(short) === value ? short : value;
}

const current = () => items[state.at];
const answerOf = (item) => state.answers[item.row];
const standing = (item) => answerOf(item) ?? given.get(item.row);

function go(at) {
  state.at = at;
  store();
  show();
}

function answer(value) {
  state.steps.push([state.at, answerOf(current()) ?? null]);
  if (value !== undefined) state.answers[current().row] = value;
  go(state.at + 1);
}

function undo() {
  if (!state.steps.length) return;
  const [at, before] = state.steps.pop();
  if (before === null) delete state.answers[items[at].row];
  else state.answers[items[at].row] = before;
  go(at);
}

// With few labels each keeps its key. With many, the likely ones come first.
function offered() {
  const typed = byId("search").value.trim();
  const added = [...Object.values(state.answers).flat(), ...ticked];
  let labels = [...new Set([...names.keys(), ...added])];
  if (labels.length > DIGITS.length) {
    const likely = [given.get(current().row), current().suggested, answerOf(current()), [...ticked]];
    labels = [...new Set([...likely.flat().filter((label) => labels.includes(label)), ...labels])];
  }
  if (!typed) return labels;
  const found = labels.filter((label) => inWords(label).toLowerCase().includes(typed.toLowerCase()));
  const exact = found.filter((label) => inWords(label).toLowerCase() === typed.toLowerCase());
  const numbered = typeof choices[0][0] === "number";
  const fresh = numbered ? (/^\d{1,4}$/.test(typed) ? [Number(typed)] : []) : [typed];
  return [...new Set([...exact, ...found, ...(extensible && !exact.length ? fresh : [])])];
}

function choose(label) {
  if (file.kind === "class") return answer(label);
  if (!ticked.delete(label)) ticked.add(label);
  byId("search").value = "";
  showChoices();
}

function showChoices() {
  const item = current();
  const labels = offered();
  const buttons = labels.slice(0, MOST_SHOWN).map((label, place) => {
    const has = (target) => [target].flat().includes(label);
    const notes = [has(given.get(item.row)) && "given", has(item.suggested) && "suggested", !names.has(label) && "new"];
    const shortcut = place < DIGITS.length ? [element("kbd", DIGITS[place]), " "] : [];
    const button = element("button", ...shortcut, inWords(label), " ", element("small", notes.filter(Boolean).join(", ")));
    button.type = "button";
    button.setAttribute("aria-pressed", file.kind === "tags" ? ticked.has(label) : has(answerOf(item)));
    button.onclick = () => choose(label);
    return button;
  });
  const more = labels.length - buttons.length;
  byId("choices").replaceChildren(...buttons, ...(more ? [element("small", `and ${more} more; type to find one`)] : []));
}

function showFields() {
  const fields = [standing(current())].flat().map((value, place) => {
    const field = Object.assign(element("input"), { value: value === null ? "" : inWords(value), inputMode: "decimal" });
    field.setAttribute("aria-label", `True value ${place + 1}`);
    return field;
  });
  byId("choices").replaceChildren(...fields);
}

function confirmValues() {
  const before = [standing(current())].flat();
  const values = [...byId("choices").children].map(({ value }, place) => {
    if (before[place] !== null && value === inWords(before[place])) return before[place];
    return /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(value.trim()) ? Number(value) : NaN;
  });
  if (values.every(Number.isFinite)) answer(file.kind === "value" ? values[0] : values);
  else byId("error").textContent = "Type a number, with a point for decimals, or skip this row.";
}

function submit() {
  if (!isLabel) return confirmValues();
  if (byId("search").value.trim()) return offered().length && choose(offered()[0]);
  if (file.kind === "tags") return answer([...ticked]);
  if (standing(current()) !== null) answer(standing(current()));
}

function showQuestion(item) {
  const facts = [["Given", inWords(given.get(item.row))]];
  if (isLabel) facts.push(["Suggested", inWords(item.suggested)]);
  else facts.push(["The fit", item.flagged ? "left it out" : "kept it"]);
  if (answerOf(item) !== undefined) facts.push(["Your answer", inWords(answerOf(item))]);
  byId("place").textContent = `Item ${state.at + 1} of ${items.length}, row ${item.row}`;
  byId("item").replaceChildren(rendered(item.shown));
  byId("item").scrollTop = 0;
  byId("facts").replaceChildren(...facts.flatMap(([term, text]) => [element("dt", term), element("dd", text)]));
  byId("error").textContent = byId("search").value = "";
  byId("confirm-text").textContent = {
    class: answerOf(item) === undefined ? "The given label is right" : "Keep my answer",
    tags: "These are its tags",
  }[file.kind] ?? "This is the true value";
  byId("confirm").disabled = file.kind === "class" && standing(item) === null;
  ticked = new Set(file.kind === "tags" ? standing(item) : []);
  if (isLabel) showChoices();
  else showFields();
}

function show() {
  const item = current();
  const answered = items.filter((each) => answerOf(each) !== undefined).length;
  const left = items.length - answered;
  document.activeElement?.blur(); // or Enter would press the last button again
  Object.assign(byId("progress"), { max: items.length, value: answered });
  byId("count").textContent = `${answered} of ${items.length} answered`;
  byId("tally").textContent = `You answered ${answered}, and skipped ${left}. Save the answers to a file, and hand that on.`;
  byId("question").hidden = byId("skip").disabled = !item;
  byId("end").hidden = Boolean(item);
  byId("revisit").hidden = !left;
  byId("back").disabled = state.at === 0;
  byId("undo").disabled = !state.steps.length;
  byId("skip-text").textContent = item && answerOf(item) !== undefined ? "Next" : "Skip";
  if (item) showQuestion(item);
}

function save() {
  const answers = items.filter((item) => answerOf(item) !== undefined).map((item) => [item.row, answerOf(item)]);
  const blob = new Blob([JSON.stringify({ ...file, answers })], { type: "application/json" });
  Object.assign(element("a"), { href: URL.createObjectURL(blob), download: `${name}-answers.json` }).click();
}

function onKey(event) {
  const pressed = event.key.toLowerCase();
  let action;
  if (event.ctrlKey || event.metaKey || event.altKey) {
    action = pressed === "s" && !event.altKey && save;
  } else if (event.target.matches("input")) {
    action = pressed === "escape" ? () => event.target.blur() : pressed === "enter" && submit;
  } else if (pressed === "enter") {
    action = !event.target.matches("button") && (current() ? submit : save);
  } else if (!isLabel && current() && /^[-\d.]$/.test(pressed)) {
    byId("choices").firstChild.select(); // the key itself then starts the new number
    byId("choices").firstChild.focus();
  } else if (current() && pressed.length === 1 && DIGITS.includes(pressed)) {
    action = () => byId("choices").querySelectorAll("button")[DIGITS.indexOf(pressed)]?.click();
  } else {
    const target = { arrowleft: "back", arrowright: "skip", s: "skip", u: "undo", "/": "search" }[pressed];
    action = target && (() => (target === "search" ? byId(target).focus() : byId(target).click()));
  }
  if (!action) return;
  event.preventDefault();
  if (!event.repeat) action(); // a key that is held down must not answer for rows unseen
}

byId("prompt").textContent = { class: "What is its true label?", tags: "Which tags does it have?" }[file.kind] ?? "What is its true value?";
byId("search").hidden = !isLabel || !(extensible || choices.length > DIGITS.length);
byId("search").placeholder = `Press / to find a label${extensible ? ", or to add a new one" : ""}`;
byId("search").oninput = showChoices;
byId("form").onsubmit = (event) => {
  event.preventDefault();
  submit();
};
byId("save").onclick = byId("finish").onclick = save;
byId("back").onclick = () => go(state.at - 1);
byId("skip").onclick = () => answer(undefined);
byId("undo").onclick = undo;
byId("revisit").onclick = () => go(items.findIndex((item) => answerOf(item) === undefined));
document.addEventListener("keydown", onKey);
// Another tab of the same page has answered, and its answers must not be overwritten.
window.addEventListener("storage", (event) => {
  if (event.key !== key) return;
  load();
  show();
});
load();
go(state.at);
