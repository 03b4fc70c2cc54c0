// The panel in which the reader picks a population and an age. explorer.py gives its data.
"use strict";

const FIRST_AGE_SHOWN = 65, YEARS_LOOKED_BACK = 60, RESIDUAL_QUANTILE = 0.99;
const OBSERVED = { mode: "markers", name: "observed", marker: { color: "#333", size: 4 } };
const NO_DEATHS = { mode: "markers", name: "no deaths", hoverinfo: "x+name", marker: { color: "#333", size: 5, symbol: "triangle-down-open" } };
const DASHES = ["solid", "dash", "dot", "dashdot"];

const colourOf = (number) => content.colours[number % content.colours.length];
const lineOf = (number) => ({ color: colourOf(number), width: 2, dash: DASHES[Math.floor(number / content.colours.length) % 4] });
const perThousand = (logRate) => (Number.isFinite(logRate) ? 1000 * Math.exp(logRate) : null);

// Plotly's own labels on a log scale are bare digits, or overlap.
function logTicks(values) {
  const decades = Math.log10(Math.max(...values) / Math.min(...values));
  if (decades < 0.7) return { tickformat: "~r" };
  const steps = decades < 1.3 ? [1, 2, 3, 5, 7] : decades < 3 ? [1, 2, 5] : [1];
  const powers = Array.from({ length: 12 }, (_, place) => place - 6);
  return { tickformat: "~r", tickvals: powers.flatMap((power) => steps.map((step) => step * 10 ** power)) };
}

function lineWithBand({ x, value, lower, upper }, name, number, { band = true, legend = true } = {}) {
  const mode = x.length > 1 ? "lines" : "markers";
  const line = { x, y: value, mode, name: literal(name), legendgroup: name, showlegend: legend, line: lineOf(number) };
  const places = lower && band ? [...x.keys()].filter((place) => lower[place] !== null && upper[place] !== null) : [];
  if (!places.length) return [line];
  const back = [...places].reverse();
  line.text = x.map((_, place) => (places.includes(place) ? `${+lower[place].toPrecision(3)} to ${+upper[place].toPrecision(3)}` : ""));
  return [{
    x: [...places, ...back].map((place) => x[place]),
    y: [...places.map((place) => upper[place]), ...back.map((place) => lower[place])],
    mode: "none", fill: "toself", fillcolor: `${colourOf(number)}30`, legendgroup: name, showlegend: false, hoverinfo: "skip",
  }, line];
}

class Explorer {
  constructor(root, data) {
    this.root = root;
    this.data = data;
    this.populationChoice = root.querySelector("#population");
    this.ageChoice = root.querySelector("#age");
    this.bandChoice = root.querySelector("#bands");
    const hasFailed = (name) => data.checks?.rows.has(name);
    data.populations.forEach((name, row) => this.populationChoice.add(new Option(hasFailed(name) ? `${name} (failed a check)` : name, row)));
    data.ageLabels.forEach((label, place) => this.ageChoice.add(new Option(label, place)));
    root.querySelector(".remark").textContent = data.remark;
    root.querySelector(".controls").addEventListener("change", () => this.change());
    window.addEventListener("hashchange", () => { this.recall(); this.show(); });
    this.recall();
  }

  // The choices stand in the page's address, so they outlast Back and a reload, and a link can carry them.
  recall() {
    const { populations, ages, ageLabels, models } = this.data, saved = new URLSearchParams(location.hash.slice(1));
    const age = ageLabels.indexOf(saved.get("age"));
    this.populationChoice.value = Math.max(0, populations.indexOf(saved.get("population")));
    this.ageChoice.value = age >= 0 ? age : Math.max(0, ages.findLastIndex((first) => first <= FIRST_AGE_SHOWN));
    this.bandChoice.checked = saved.has("intervals") ? saved.get("intervals") === "true" : models.length <= 3;
    this.hidden = new Set(saved.getAll("hide"));
  }

  change() {
    const choices = { population: this.population, age: this.data.ageLabels[this.ageChoice.value], intervals: this.bandChoice.checked };
    const saved = new URLSearchParams([...Object.entries(choices), ...[...this.hidden].map((name) => ["hide", name])]);
    history.replaceState(null, "", `#${saved}`);
    return this.show();
  }

  // A model is hidden in all charts at once. False keeps Plotly from hiding it in one.
  toggle({ data, curveNumber }) {
    const name = data[curveNumber].legendgroup;
    if (!this.data.models.some((model) => model.name === name)) return true;
    if (!this.hidden.delete(name)) this.hidden.add(name);
    this.change();
    return false;
  }

  get population() { return this.data.populations[this.row]; }

  get row() { return Number(this.populationChoice.value); }

  // A surface's values over its years, for the chosen population.
  along(surface, age) {
    const start = (this.row * this.data.ages.length + age) * surface.years.length;
    return Array.from(surface.values.subarray(start, start + surface.years.length));
  }

  async show() {
    const { leading, trailing, maps, models, ages } = this.data;
    this.root.querySelector(".findings").replaceChildren(...findings(this.data, this.population, ages[this.ageChoice.value]));
    const figures = [
      ...leading.map((chart) => this.curves(chart)), this.rates(), ...(models.length === 1 ? [this.lexis()] : []),
      ...maps.map((chart) => this.residuals(chart)), ...trailing.map((chart) => this.curves(chart)),
    ];
    const grid = this.root.querySelector(".charts");
    while (grid.children.length < figures.length) grid.append(element("figure", {}, element("div"), element("figcaption")));
    figures.forEach(({ traces }, place) => { grid.children[place].hidden = !traces.length; });
    await Promise.all(figures.map(async ({ traces, layout, about }, place) => {
      const [chart, caption] = grid.children[place].children, isNew = !chart.data;
      if (!traces.length) return;
      caption.textContent = about ?? "";
      const shown = traces.map((trace) => ({ ...trace, visible: this.hidden.has(trace.legendgroup) ? "legendonly" : true }));
      await draw(chart, shown, layout);
      if (!isNew) return;
      chart.on("plotly_legendclick", (click) => this.toggle(click));
      chart.on("plotly_legenddoubleclick", () => false);
    }));
  }

  axisTitle(along) {
    const { yearStep, ageEdges } = this.data, hasGroups = ageEdges.at(-1) - ageEdges[0] >= ageEdges.length;
    return { Year: yearStep > 1 && `First year of the ${yearStep}-year period`, Age: hasGroups && "First age of the group" }[along] || along;
  }

  rates() {
    const age = Number(this.ageChoice.value), { observed, models, ageLabels } = this.data;
    const traces = [], rates = (surface) => surface && this.along(surface, age).map(perThousand);
    if (observed && rates(observed).some(Boolean)) traces.push(this.recent({ ...OBSERVED, x: observed.years, y: rates(observed) }));
    // A rate of 0 has no place on a log scale, so it is drawn below all else.
    const logRates = [observed, ...models.flatMap(({ forecasts }) => forecasts.flatMap(Object.values))].filter(Boolean).flatMap((surface) =>
      this.along(surface, age).filter((logRate, place) => Number.isFinite(logRate) && surface.years[place] >= this.firstYear));
    const zero = perThousand(Math.min(...logRates)) / 2;
    const empty = observed ? this.along(observed, age).map((logRate) => (logRate === -Infinity ? zero : null)) : [];
    if (empty.includes(zero)) traces.push(this.recent({ ...NO_DEATHS, x: observed.years, y: empty }));
    models.forEach(({ name, forecasts }, number) => forecasts.forEach(({ rate, lower, upper }, origin) => {
      const floor = lower && this.along(lower, age).map((logRate) => (logRate === -Infinity ? zero : perThousand(logRate)));
      const series = { x: rate.years, value: rates(rate), lower: floor, upper: rates(upper) };
      const [line, band] = lineWithBand(series, name, number, { band: this.bandChoice.checked, legend: origin === 0 }).reverse();
      if (band) line.text = line.text.map((text, place) => (floor[place] === zero ? text.replace(/^\S+/, "0") : text));
      traces.push(...(band ? [band, line] : [line]));
    }));
    const ticks = logTicks(traces.flatMap(({ y }) => y).filter((rate) => rate));
    const yaxis = { type: "log", title: { text: "Deaths per 1,000 a year" }, hoverformat: ".3~r", ...ticks };
    const title = { text: `Death rate at age ${ageLabels[age]}` };
    return { traces, layout: { title, xaxis: { title: { text: this.axisTitle("Year") } }, yaxis, showlegend: true, height: this.height } };
  }

  get height() { return 340 + 12 * this.data.models.length; }

  get firstYear() { return this.data.models[0].forecasts[0].rate.years[0] - YEARS_LOOKED_BACK; }

  recent(trace) {
    const kept = (_, place) => trace.x[place] >= this.firstYear && trace.y[place] !== null;
    return { ...trace, x: trace.x.filter(kept), y: trace.y.filter(kept) };
  }

  curves({ title, along, unit, about, series, besideOthers }) {
    const { groups, models } = this.data, traces = [], everyones = new Set(groups.flat());
    // A cluster's curve is always shown, since the panel does not know who belongs to it.
    const isShown = ({ owner }) => groups[this.row].includes(owner) || (besideOthers && !everyones.has(owner));
    if (!series.some(isShown)) return { traces };
    const others = besideOthers ? series.filter((curve) => !isShown(curve)) : [];
    if (others.length) {
      const joined = (column) => others.flatMap((curve) => [...curve[column], null]);
      const line = { color: "#d0d0d0", width: 1 };
      traces.push({ x: joined("x"), y: joined("value"), mode: "lines", name: "other populations", line, hoverinfo: "skip" });
    }
    const names = besideOthers ? [] : models.map(({ name }) => name); // a model keeps its colour in every chart
    for (const curve of series.filter(isShown)) {
      if (curve.name === OBSERVED.name) {
        traces.push(this.recent({ ...OBSERVED, x: curve.x, y: curve.value }));
        continue;
      }
      const name = curve.owner === this.population ? curve.name : `${curve.owner} ${curve.name}`;
      if (!names.includes(name)) names.push(name);
      traces.push(...lineWithBand(curve, name, names.indexOf(name), { band: this.bandChoice.checked }));
    }
    const axes = { xaxis: { title: { text: this.axisTitle(along) } }, yaxis: { title: { text: unit }, hoverformat: ".4~r" } };
    return { traces, about, layout: { title: { text: literal(title) }, ...axes, showlegend: true, height: this.height } };
  }

  // Each cell covers its own ages and years. `cells` has a row for each age, and `told` words a cell's value.
  heatMap(title, years, cells, told, colours, shapes = []) {
    const { ageEdges, ageLabels, yearStep } = this.data, held = years.filter((_, place) => cells.some((row) => row[place] !== null));
    if (!held.length) return { traces: [] };
    const x = Array.from({ length: (held.at(-1) - held[0]) / yearStep + 2 }, (_, place) => held[0] + place * yearStep);
    const places = x.slice(0, -1).map((year) => years.indexOf(year)), z = cells.map((row) => places.map((place) => row[place] ?? null));
    const period = (year) => (yearStep > 1 ? `${year}-${year + yearStep - 1}` : year);
    const text = z.map((row, age) => row.map((value, place) => (value === null ? "" : `age ${ageLabels[age]} in ${period(x[place])}: ${told(value)}`)));
    const trace = { type: "heatmap", x, y: ageEdges, z, text, hoverinfo: "text", hoverongaps: false, ...colours };
    const axes = { xaxis: { title: { text: "Year" }, showgrid: false }, yaxis: { title: { text: "Age" }, showgrid: false } };
    return { traces: [trace], layout: { title: { text: title }, ...axes, shapes, plot_bgcolor: "#d9d9d9", height: this.height } };
  }

  lexis() {
    const { observed, models, ages } = this.data, { rate } = models[0].forecasts.at(-1);
    const start = rate.years[this.along(rate, 0).findIndex((logRate) => !Number.isNaN(logRate))];
    const years = [...new Set([...(observed?.years ?? []).filter((year) => year >= this.firstYear), ...rate.years])].sort((a, b) => a - b);
    const rates = ages.map((_, age) => {
      const [past, future] = [observed && this.along(observed, age), this.along(rate, age)];
      return years.map((year) => perThousand(year < start ? past?.[observed.years.indexOf(year)] : future[rate.years.indexOf(year)]));
    });
    const powers = [-2, -1, 0, 1, 2, 3];
    const colours = { colorscale: "Viridis", colorbar: { thickness: 12, tickvals: powers, ticktext: powers.map((power) => 10 ** power) } };
    const mark = { type: "line", x0: start, x1: start, yref: "paper", y0: 0, y1: 1, line: { dash: "dash", width: 1, color: "#000" } };
    const z = rates.map((row) => row.map((value) => value && Math.log10(value))), told = (power) => +(10 ** power).toPrecision(3);
    const about = "The forecast starts at the dashed line. Grey cells have no data, or no deaths.";
    return { ...this.heatMap("Deaths per 1,000 at all ages", years, z, told, colours, [mark]), about };
  }

  residuals(map) {
    const z = this.data.ages.map((_, age) => this.along(map, age).map((residual) => (Number.isNaN(residual) ? null : residual)));
    const sizes = Float32Array.from(z.flat().filter((residual) => residual), Math.abs).sort();
    const limit = sizes[Math.floor(RESIDUAL_QUANTILE * sizes.length)] || 1;
    const colorscale = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
    const colours = { colorscale, zmin: -limit, zmax: limit, colorbar: { thickness: 12 } };
    const about = "A good fit leaves no pattern. Diagonal stripes are effects of the year of birth that the model misses.";
    return { ...this.heatMap(map.title, map.years, z, (residual) => residual.toFixed(2), colours), about };
  }
}

async function startExplorer(root, data) {
  const forecasts = data.models.flatMap(({ forecasts }) => forecasts.flatMap(Object.values));
  for (const surface of [data.observed, ...data.maps, ...forecasts].filter(Boolean)) surface.values = await unpacked(surface);
  await unpackFindings(data);
  await new Explorer(root, data).show();
}
