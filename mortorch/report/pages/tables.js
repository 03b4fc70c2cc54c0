// Long and wide tables say what is out of view, and paper gets all of them. Without this script, nothing is hidden.
"use strict";

const MOST_ROWS_UNFOLDED = 20, ROWS_IN_VIEW = 10, PAPER_PIXELS = 680;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const widthWatch = new ResizeObserver((entries) => entries.forEach(({ target }) => {
  target.classList.toggle("wide", target.scrollWidth > target.clientWidth + 1);
}));

// `box` holds a table. If that is long, only the rows `kept` stay in view, or else the first.
function addCues(box, kept = []) {
  const table = box.firstElementChild, rows = [...table.tBodies[0].rows];
  box.after(element("p", { className: "sideways cut" }, `Scroll sideways for all ${table.rows[0].cells.length} columns →`));
  widthWatch.observe(box);
  if (table.tHead.querySelectorAll(".prose").length > 1) {
    table.classList.add("sentences");
    for (const row of rows) [...row.cells].forEach((cell, column) => { cell.dataset.label = table.rows[0].cells[column].textContent; });
  }
  if (rows.length <= MOST_ROWS_UNFOLDED || "whole" in table.dataset) return;
  const inView = new Set(kept.length ? kept : rows.slice(0, ROWS_IN_VIEW)), all = rows.length.toLocaleString("en");
  rows.forEach((row) => row.classList.toggle("further", !inView.has(row)));
  const button = element("button", { className: "unfold", type: "button" });
  const toggle = () => {
    button.textContent = box.classList.toggle("folded") ? `Show all ${all} rows (${inView.size} in view)` : "Show fewer rows";
  };
  button.addEventListener("click", () => { toggle(); if (box.matches(".folded")) button.scrollIntoView({ block: "nearest" }); });
  box.nextElementSibling.after(button);
  toggle();
}

// Copies of a table that each fit on paper. Each repeats the columns that name the rows.
function printedParts(table) {
  if (table.offsetWidth <= PAPER_PIXELS) return [];
  const widths = [...table.rows[0].cells].map((cell) => cell.offsetWidth), keys = Number(table.dataset.keys ?? 1);
  const room = PAPER_PIXELS - widths.slice(0, keys).reduce((sum, width) => sum + width), parts = [];
  let used = Infinity;
  for (let column = keys; column < widths.length; column++) {
    if (used + widths[column] > room) { parts.push([]); used = 0; }
    parts.at(-1).push(column);
    used += widths[column];
  }
  return parts.length < 2 ? [] : parts.map((columns) => {
    const part = table.cloneNode(true);
    part.classList.add("part");
    for (const row of part.rows) [...row.cells].forEach((cell, column) => column < keys || columns.includes(column) || cell.remove());
    return part;
  });
}

window.addEventListener("beforeprint", () => {
  if (document.body.matches(".printing")) return;
  const closed = [...document.querySelectorAll("details:not([open])")];
  closed.forEach((details) => { details.open = true; });
  document.body.classList.add("printing");
  const tables = [...document.querySelectorAll(".table > table")];
  tables.map(printedParts).forEach((parts, place) => {
    tables[place].after(...parts);
    tables[place].hidden = parts.length > 0;
  });
  window.addEventListener("afterprint", () => {
    closed.forEach((details) => { details.open = false; });
    document.querySelectorAll("table.part").forEach((part) => part.remove());
    tables.forEach((table) => { table.hidden = false; });
    document.body.classList.remove("printing");
  }, { once: true });
});

document.querySelectorAll(".table").forEach((box) => addCues(box));
