"use strict";
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const data = JSON.parse(byId("data").textContent);
const places = all(".place"), bars = all(".transition"), halos = all(".halo");
const PACE_MS = 600, SHOWN = 8;

let path = []; // the moves so far, each [transition, marking, odds]
let timer = null;
const current = () => (path.length ? path.at(-1)[1] : 0);
const moves = () => data.moves[current()] ?? [];

// Every transition keeps its button, and none is ever `disabled`, which would take the focus from it.
const buttons = data.transitions.map((name) => {
  const button = byId("transitions").appendChild(document.createElement("button"));
  button.textContent = name;
  return button;
});
const allow = (button, allowed) => button.setAttribute("aria-disabled", !allowed);

function showPlace(index, text, size, shade, spoken) {
  const [circle, label] = ["circle", ".tokens"].map((part) => places[index].querySelector(part));
  label.textContent = text;
  label.setAttribute("font-size", size);
  label.classList.toggle("mean", Boolean(shade));
  if (shade && text.length > 5) label.setAttribute("textLength", 25);
  else label.removeAttribute("textLength");
  circle.style.fill = shade;
  places[index].querySelector("title").textContent = `${data.places[index]}: ${spoken}`;
}

function highlight(enabled) {
  for (const shapes of [bars, halos]) shapes.forEach((shape, k) => shape.classList.toggle("enabled", enabled.includes(k)));
}

// Scrolls a box only if none of these can be seen in it.
function keepOneInSight(box, elements) {
  const frame = box.getBoundingClientRect();
  const offsets = elements.map((element) => {
    const { x, y, width, height } = element.getBoundingClientRect();
    return [x + width / 2 - frame.x - box.clientWidth / 2, y + height / 2 - frame.y - box.clientHeight / 2];
  });
  const seen = ([x, y]) => Math.abs(x) < box.clientWidth / 2 && Math.abs(y) < box.clientHeight / 2;
  if (offsets.length && !offsets.some(seen)) box.scrollBy(...offsets[0]);
}

function status() {
  if (data.moves[current()] === null) return "The page's markings end here. Go back, or start again.";
  if (!moves().length) return "A deadlock: nothing can fire.";
  const which = moves().length > 1 ? `one of the ${moves().length} green transitions` : "the green transition";
  return data.vanishing[current()] ? `Vanishing: ${which} fires at once.` : `Time passes until ${which} fires.`;
}

function showMarking() {
  data.markings[current()].forEach((n, index) => showPlace(index, n > 2 ? n : "●".repeat(n), n > 2 ? 13 : 11, "", n));
  const enabled = moves().map((move) => move[0]);
  highlight(enabled);
  buttons.forEach((button, k) => {
    allow(button, enabled.includes(k));
    button.tabIndex = enabled.includes(k) ? 0 : -1;
  });
  byId("status").textContent = status();
  const fired = path.slice(-SHOWN).map((move) => data.transitions[move[0]]), history = byId("history");
  do history.textContent = path.length ? `Fired ${path.length}: ${path.length > fired.length ? "… " : ""}${fired.join(", ")}` : "";
  while (history.scrollHeight > history.clientHeight + 1 && fired.shift() && fired.length);
  allow(byId("back"), path.length);
  for (const id of ["step", "run"]) allow(byId(id), enabled.length);
  keepOneInSight(byId("stage"), enabled.map((k) => halos[k]));
  keepOneInSight(byId("transitions"), enabled.map((k) => buttons[k]));
}

function setRunning(on) {
  clearInterval(timer);
  timer = on ? setInterval(keepRunning, PACE_MS) : null;
  byId("run").setAttribute("aria-pressed", on);
}

function keepRunning() {
  stepAtRandom();
  showMarking();
  if (!moves().length) setRunning(false);
}

function stepAtRandom() {
  let left = Math.random() * moves().reduce((sum, move) => sum + move[2], 0);
  const chosen = moves().find((move) => (left -= move[2]) < 0) ?? moves().at(-1);
  if (chosen) path.push(chosen);
}

function byHand(change) {
  setRunning(false);
  change();
  showMarking();
}

function setUpSlider({ times, cursor, measures, tokens }) {
  const slider = byId("time"), readings = all("figcaption output"), lines = all("figure line");
  const means = data.places.map((name) => {
    const row = byId("means").insertRow();
    row.insertCell().textContent = name;
    return row.insertCell();
  });
  const showTime = (k) => {
    byId("now").textContent = times[k];
    slider.setAttribute("aria-valuetext", `time ${times[k]}`);
    lines.forEach((line) => line.setAttribute("transform", `translate(${cursor[k]})`));
    measures.forEach((texts, index) => (readings[index].textContent = texts[k]));
    tokens.forEach(({ texts }, index) => (means[index].textContent = texts[k]));
  };
  slider.max = times.length - 1;
  slider.oninput = slider.onclick = () => {
    const k = Number(slider.value);
    setRunning(false);
    showTime(k);
    highlight([]);
    tokens.forEach(({ labels, shades, texts }, index) => {
      showPlace(index, labels[k], 10, `hsl(212 85% ${100 - 0.35 * shades[k]}%)`, texts[k]);
    });
    byId("status").textContent = `The places show their mean tokens at time ${times[k]}. Any move goes back to play.`;
  };
  showTime(Number(slider.value));
  byId("watch").hidden = false;
}

bars.forEach((bar, index) => {
  bar.onclick = () => byHand(() => path.push(...moves().filter((move) => move[0] === index)));
  buttons[index].onclick = (event) => {
    bar.onclick();
    const byKey = event.detail === 0; // then Enter can go on firing
    if (byKey && moves().length && buttons[index].tabIndex < 0) buttons[moves()[0][0]].focus();
  };
});
byId("back").onclick = () => byHand(() => path.pop());
byId("step").onclick = () => byHand(stepAtRandom);
byId("reset").onclick = () => byHand(() => (path = []));
byId("run").onclick = () => {
  setRunning(!timer);
  if (timer) keepRunning();
};
byId("whole").onclick = () => {
  byId("whole").setAttribute("aria-pressed", byId("stage").classList.toggle("whole"));
  keepOneInSight(byId("stage"), all(".halo.enabled"));
};
document.onkeydown = (event) => {
  const id = { b: "back", s: "step", r: "run", 0: "reset", w: "whole" }[event.key.toLowerCase()];
  if (id && !(event.ctrlKey || event.metaKey || event.altKey)) byId(id).click();
};
if (data.solved) setUpSlider(data.solved);
showMarking();
