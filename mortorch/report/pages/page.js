// Unpacks what packing.py has packed, and draws the charts.
"use strict";

const MISSING = -32768, MINUS_INFINITY = -32767;
const LETTER_PIXELS = 7.6, TOOLBAR_PIXELS = 125, LINE_PIXELS = 18;
// A finger must scroll the page, and the toolbar, which a mouse calls up, would always be in its way.
const HAS_TOUCH = matchMedia("(any-pointer: coarse)").matches, HAS_MOUSE = matchMedia("(hover: hover)").matches;
const drawn = new Map();
const content = JSON.parse(document.getElementById("content").textContent);

async function inflated(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function inflatedText(base64) {
  return new TextDecoder().decode(await inflated(base64));
}

async function unpacked({ bytes, steps }) {
  const planes = await inflated(bytes), count = planes.length / 2;
  const values = new Float32Array(count), code = new Int16Array(1); // sums wrap around, as the differences did
  for (let place = 0; place < count; place++) {
    code[0] += planes[place] | (planes[count + place] << 8);
    values[place] = code[0] === MISSING ? NaN : code[0] === MINUS_INFINITY ? -Infinity : code[0] / steps;
  }
  return values;
}

// Plotly reads tags in its texts, and a user's name must stay a name.
function literal(text) {
  return String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// Plotly cuts off a text that is too long.
function wrapped(text, pixels) {
  const lines = [];
  for (const word of text.split(" ")) {
    const fits = lines.length && (lines.at(-1).length + 1 + word.length) * LETTER_PIXELS <= pixels;
    lines.push(fits ? `${lines.pop()} ${word}` : word);
  }
  return lines;
}

function draw(chart, traces, layout) {
  drawn.set(chart, { traces, layout });
  const isPrinting = document.body.matches(".printing"), hasToolbar = HAS_MOUSE && !isPrinting;
  const title = layout.title?.text ? wrapped(layout.title.text, chart.clientWidth - (hasToolbar ? TOOLBAR_PIXELS : 10)) : [];
  const axis = { automargin: true, gridcolor: "#eee", zerolinecolor: "#ccc" };
  const legend = { orientation: "h", yref: "container", y: 0, yanchor: "bottom", traceorder: "normal" };
  const whole = {
    height: 340, font: { family: "system-ui, sans-serif", size: 12 }, legend, ...layout,
    width: chart.clientWidth || undefined, dragmode: HAS_TOUCH ? false : "zoom",
    margin: { l: 50, r: 15, t: Math.max(26, LINE_PIXELS * (title.length + 1)), b: 45 },
    title: { x: 0.01, y: 1, yanchor: "top", pad: { t: title.length > 1 ? 19 : 9 }, font: { size: 14 }, ...layout.title, text: title.join("<br>") },
    xaxis: { ...axis, ...layout.xaxis }, yaxis: { ...axis, ...layout.yaxis },
  };
  chart.style.height = `${whole.height}px`;
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  return Plotly.react(chart, traces, whole, { displaylogo: false, displayModeBar: HAS_MOUSE && "hover", modeBarButtons: buttons });
}

// At once, since a browser prints without waiting.
function fitCharts() {
  const unfit = [...drawn].filter(([chart]) => chart.clientWidth && chart.clientWidth !== chart.layout.width);
  for (const [chart, { traces, layout }] of unfit) draw(chart, traces, layout);
}

async function drawPage() {
  const library = document.createElement("script");
  library.textContent = await inflatedText(document.getElementById("library").textContent);
  document.head.append(library);
  if (content.explorer) await startExplorer(document.getElementById("explorer"), content.explorer);
  for (const chart of document.querySelectorAll("[data-chart]")) {
    const { traces, layout } = content.charts[chart.dataset.chart];
    await draw(chart, traces, layout);
  }
  document.getElementById("undrawn").remove();
  for (const event of ["resize", "beforeprint"]) window.addEventListener(event, fitCharts);
  window.addEventListener("afterprint", () => setTimeout(fitCharts));
  document.addEventListener("toggle", fitCharts, true);
}

window.addEventListener("DOMContentLoaded", drawPage);
