// Unpacks what packing.py has packed, and draws the charts.
"use strict";

const MISSING = -32768, MINUS_INFINITY = -32767;
const content = JSON.parse(document.getElementById("content").textContent);

async function inflated(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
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

function draw(element, traces, layout) {
  const axis = { automargin: true, gridcolor: "#eee", zerolinecolor: "#ccc" };
  const legend = { orientation: "h", yref: "container", y: 0, yanchor: "bottom", traceorder: "normal" };
  const whole = {
    height: 340, font: { family: "system-ui, sans-serif", size: 12 }, legend, ...layout,
    margin: { l: 50, r: 15, t: layout.title ? 36 : 24, b: 45 },
    title: { x: 0.01, font: { size: 14 }, ...layout.title },
    xaxis: { ...axis, ...layout.xaxis }, yaxis: { ...axis, ...layout.yaxis },
  };
  element.style.height = `${whole.height}px`;
  const buttons = [["toImage", "zoom2d", "pan2d", "resetScale2d"]];
  return Plotly.react(element, traces, whole, { responsive: true, displaylogo: false, modeBarButtons: buttons });
}

async function drawPage() {
  const library = document.createElement("script");
  library.textContent = new TextDecoder().decode(await inflated(document.getElementById("library").textContent));
  document.head.append(library);
  if (content.explorer) await startExplorer(document.getElementById("explorer"), content.explorer);
  for (const element of document.querySelectorAll("[data-chart]")) {
    const { traces, layout } = content.charts[element.dataset.chart];
    await draw(element, traces, layout);
  }
  document.getElementById("undrawn").remove();
}

window.addEventListener("DOMContentLoaded", drawPage);
