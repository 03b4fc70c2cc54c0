// The panel's tables: the failed checks and the results of the chosen population. explorer.py gives their data.
"use strict";

async function unpackFindings({ checks, tables }) {
  for (const table of [checks, ...tables].filter(Boolean)) table.rows = new Map(JSON.parse(await inflatedText(table.rows)));
}

// Of a long table, the rows of the chosen age stay in view.
function finding(title, { about, columns, rows }, population, age, className = "") {
  const block = element("div", { className }, element("h3", {}, title));
  if (about) block.append(element("p", { className: "explanation" }, about));
  if (!rows.has(population)) return block;
  const cell = (tag) => (text, place) => element(tag, { className: className && columns[place] !== "Model" ? "prose" : "" }, text);
  const isChosen = (texts) => texts[columns.indexOf("Age")] === String(age);
  const lines = rows.get(population).map((texts) => element("tr", { className: isChosen(texts) ? "chosen" : "" }, ...texts.map(cell("td"))));
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...columns.map(cell("th")))), element("tbody", {}, ...lines));
  if (className) table.dataset.whole = "";
  table.dataset.keys = columns[1] === "Age" ? 2 : 1;
  addCues(block.appendChild(element("div", { className: "table" }, table)), lines.filter((line) => line.className));
  return block;
}

function findings({ checks, tables }, population, age) {
  const blocks = tables.filter(({ rows }) => rows.has(population)).map((table) => finding(table.title, table, population, age));
  if (!checks) return blocks;
  const failed = checks.rows.get(population)?.length;
  const verdict = failed ? `${failed} failed ${failed > 1 ? "checks" : "check"}` : "no failed check";
  return [finding(`${population}: ${verdict}`, checks, population, age, failed ? "verdict failed" : "verdict"), ...blocks];
}
