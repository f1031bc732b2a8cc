// The table and the charts of report.html. nbs/api/reporting/page_data describes the data.
// Users' text only ever reaches the page as text nodes.
(() => {
  "use strict";
  const PAGE_ROWS = 10;
  const PRINT_WIDTH = 720; // pixels
  const MARGIN = { left: 48, right: 8, top: 8, bottom: 22 };
  const TITLES = {
    sold: "Sold",
    mean: "Forecast",
    range: "80% and 90% ranges",
    model: "Model's own",
    lastYear: "Last year",
    backtest: "Backtest",
    used: "Cleaned to",
    promoted: "Promotion",
  };

  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("explorer-data").textContent);
  const now = data.periods.length - data.horizon; // the position of the first forecast
  const series = data.items.filter((item) => item.groups);
  const byName = new Map(data.items.map((item) => [item.name, item]));
  const state = { key: "forecast", direction: -1, page: 0, item: null, cursor: now };

  // Text

  const isKnown = (value) => value !== null && value !== undefined;
  const number = formatter({ maximumFractionDigits: 6 });
  const short = formatter({ notation: "compact", maximumSignificantDigits: 3 });
  const percent = formatter({ style: "percent" });
  const change = formatter({ style: "percent", signDisplay: "exceptZero" });
  const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const spaced = (text) => ` ${text} `.replace(/[^\p{L}\p{N}]+/gu, " ");
  const address = (item) => `#show=${encodeURIComponent(item.name)}`;

  function formatter(options) {
    const { format } = new Intl.NumberFormat("en-US", options);
    return (value) => (isKnown(value) ? format(value) : "–");
  }

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  const link = (item) => Object.assign(element("a", item.name), { href: address(item) });
  const tableRow = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));

  // The table of series

  const headers = [...document.querySelectorAll("#series th")];
  const groupMenus = [...document.querySelectorAll("[data-grouping]")];
  const collator = new Intl.Collator("en", { numeric: true });
  for (const item of series) item.words = folded(`${item.name} ${item.about ?? ""}`);

  function matching() {
    const words = folded(byId("search").value).split(/\s+/);
    const kind = byId("kind").value;
    const inGroups = (item) => groupMenus.every((menu, i) => menu.value === "" || item.groups[i] === Number(menu.value));
    const hasKind = (item) => kind === "" || (kind === "any" ? item.kinds : item.kinds?.split(", ").includes(kind));
    const hasWords = (item) => words.every((word) => item.words.includes(word));
    const found = series.filter((item) => inGroups(item) && hasKind(item) && hasWords(item)).sort(compare);
    // "store 1 dept 5" also finds department 15 of store 21, but those very words come first.
    const phrase = spaced(words.join(" "));
    const isExact = (item) => phrase.trim() !== "" && spaced(item.words).includes(phrase);
    // "1 / 18", as the log and the files write a series, matches by its numbers alone.
    const numbersOf = (text) => (text.match(/\d+/g) ?? []).join(" ");
    const numbers = numbersOf(phrase);
    const rank = (item) => (isExact(item) || (numbers !== "" && numbersOf(item.name) === numbers) ? 0 : 1);
    return found.sort((one, other) => rank(one) - rank(other));
  }

  function compare(one, other) {
    const [a, b] = [one[state.key], other[state.key]];
    if (!isKnown(a) || !isKnown(b)) return isKnown(b) - isKnown(a); // blanks go last
    return state.direction * (typeof a === "string" ? collator.compare(a, b) : a - b);
  }

  function cell(item, key) {
    if (key === "name") return element("span", link(item), element("small", item.about ?? ""));
    if (key === "kinds") return item.kinds ?? "";
    return key === "change" ? change(item.change) : number(item[key]);
  }

  function seriesRow(item) {
    const row = tableRow("td", headers.map((header) => cell(item, header.dataset.key)));
    row.classList.toggle("shown", item === state.item);
    row.addEventListener("click", (event) => event.target.closest("a") || row.querySelector("a").click());
    return row;
  }

  function drawTable() {
    const found = matching();
    const first = state.page * PAGE_ROWS;
    const shown = found.slice(first, first + PAGE_ROWS);
    byId("series").tBodies[0].replaceChildren(...shown.map(seriesRow));
    const extent = `${number(first + 1)} to ${number(first + shown.length)} of ${number(found.length)} series`;
    byId("found").textContent = found.length ? extent : "No series matches";
    byId("previous").disabled = first === 0;
    byId("next").disabled = first + PAGE_ROWS >= found.length;
    const order = state.direction > 0 ? "ascending" : "descending";
    for (const header of headers) header.setAttribute("aria-sort", header.dataset.key === state.key ? order : "none");
    const totals = groupMenus.map((menu, i) => data.items[data.groupings[i].totals[menu.value]]).filter(Boolean);
    byId("totals").replaceChildren(...[data.items[0], ...totals].map(link));
  }

  // Charts. A line is an array over all periods, with gaps where it has no value.

  function linesOf(item) {
    const from = (start, values) => data.periods.map((_, i) => values?.[i - start] ?? null);
    const lines = { sold: from(0, item.sold), backtest: from(data.backtestFrom, item.backtest) };
    for (const name of ["mean", "model", "q05", "q10", "q90", "q95", "stock", "received"]) lines[name] = from(now, item[name]);
    lines.lastYear = data.lastYear.map((position) => lines.sold[position] ?? null);
    lines.used = from(0, item.used);
    lines.promoted = data.periods.map((_, i) => (item.promoted?.[i] === "1" ? 1 : null));
    return lines;
  }

  function draw(svg, tag, attributes, text = "") {
    const shape = document.createElementNS(byId("chart").namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
    shape.textContent = text;
    return svg.appendChild(shape);
  }

  function ticks(lowest, highest) {
    const rough = (highest - lowest || 1) / 4;
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
    const first = Math.floor(lowest / step);
    const length = Math.max(Math.ceil(highest / step) - first, 1) + 1;
    return Array.from({ length }, (_, i) => (first + i) * step);
  }

  // Clears the chart, draws axes that hold those lines from the period `first` on, and returns what draws on them.
  function chart(svg, height, first, lines) {
    const width = state.isPrinting ? PRINT_WIDTH : svg.clientWidth || PRINT_WIDTH;
    const periods = [...data.periods.keys()].slice(first);
    const values = lines.flatMap((line) => line.slice(first)).filter(isKnown);
    const levels = ticks(Math.min(0, ...values), Math.max(0, ...values));
    const step = (width - MARGIN.left - MARGIN.right) / periods.length;
    const floor = height - MARGIN.bottom;
    const x = (i) => MARGIN.left + (i - first + 0.5) * step;
    const y = (value) => floor - ((floor - MARGIN.top) * (value - levels[0])) / (levels.at(-1) - levels[0]);
    const path = (kind, d) => draw(svg, "path", { class: kind, d });
    const known = (line) => periods.filter((i) => isKnown(line[i]));

    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    for (const level of levels) {
      path("grid", `M${MARGIN.left},${y(level)}H${width - MARGIN.right}`);
      draw(svg, "text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, short(level));
    }
    const every = Math.ceil(100 / step); // pixels for each label
    for (const i of periods.filter((period) => (period - now) % every === 0)) {
      const centre = Math.min(x(i), width - 36);
      path("grid", `M${x(i)},${MARGIN.top}V${floor + 4}`);
      draw(svg, "text", { x: centre, y: height - 4, "text-anchor": "middle" }, data.periods[i]);
    }
    return {
      periodAt: (pixel) => first + Math.floor((pixel - MARGIN.left) / step),
      cursor: (i) => `M${x(i)},${MARGIN.top}V${floor}`,
      line(kind, line, joined = true) {
        const move = (i) => (joined && i > first && isKnown(line[i - 1]) ? "L" : "M");
        path(kind, known(line).map((i) => `${move(i)}${x(i)},${y(line[i])}h0.1`).join(""));
      },
      band(low, high) {
        if (!known(low).length) return;
        const edge = (line) => known(line).map((i) => `${x(i)},${y(line[i])}`);
        const box = `M${x(now) - 4},${y(low[now])}h8V${y(high[now])}h-8Z`;
        path("range", data.horizon > 1 ? `M${[...edge(low), ...edge(high).reverse()].join(" ")}Z` : box);
      },
      bars(kind, line, pixels) {
        const wide = Math.min(0.8 * step, 28);
        const top = (i) => (pixels ? y(0) - pixels : y(line[i]));
        path(kind, known(line).map((i) => `M${x(i) - wide / 2},${y(0)}V${top(i)}h${wide}V${y(0)}Z`).join(""));
      },
    };
  }

  function legendEntry(kind, title) {
    const entry = element("span");
    const isArea = ["range", "promoted", "received"].includes(kind);
    draw(draw(entry, "svg", {}), "path", { class: kind, d: isArea ? "M0,0h22v10h-22Z" : kind === "used" ? "M11,5h0.1" : "M1,5h20" });
    entry.append(title);
    return entry;
  }

  function drawCharts() {
    const lines = linesOf(state.item);
    const first = byId("whole").checked ? 0 : Math.max(now - data.shown, 0);
    const kinds = ["lastYear", "backtest", "sold", "model", "mean"];
    const sales = chart(byId("chart"), 270, first, [...kinds, "used", "q95"].map((kind) => lines[kind]));
    sales.band(lines.q05, lines.q95);
    sales.band(lines.q10, lines.q90);
    sales.bars("promoted", lines.promoted, 6);
    for (const kind of kinds) sales.line(kind, lines[kind]);
    sales.line("used", lines.used, false);
    const drawn = Object.entries(TITLES).filter(([kind]) => (lines[kind] ?? lines.q10).slice(first).some(isKnown));
    byId("legend").replaceChildren(...drawn.map(([kind, title]) => legendEntry(kind, title)));
    Object.assign(state, { lines, first, sales, marker: draw(byId("chart"), "path", { class: "cursor" }) });

    byId("shelf").hidden = !state.item.stock;
    if (state.item.stock) {
      state.shelf = chart(byId("stock"), 130, now, [lines.stock, lines.received]);
      state.shelf.bars("received", lines.received);
      state.shelf.line("stock", lines.stock);
      byId("shelf-legend").replaceChildren(legendEntry("stock", "Stock at the end"), legendEntry("received", "Deliveries and this order"));
    }
    point(state.cursor);
  }

  // Moves the cursor to a period, and reads out its values.
  function point(period) {
    const i = Math.min(Math.max(period, state.first), data.periods.length - 1);
    const { lines } = state;
    const titles = { ...TITLES, stock: "Stock", received: "Arrives" };
    const values = Object.entries(titles).flatMap(([kind, title]) => {
      if (kind === "range") return isKnown(lines.q10[i]) ? `80% range ${number(lines.q10[i])} to ${number(lines.q90[i])}` : [];
      if (!isKnown(lines[kind][i])) return [];
      return kind === "promoted" ? title : `${title} ${number(lines[kind][i])}`;
    });
    state.cursor = i;
    state.marker.setAttribute("d", state.sales.cursor(i));
    byId("readout").replaceChildren(element("strong", data.periods[i]), `: ${values.join(" · ") || "no record"}`);
  }

  // One series, or a total

  function facts(item) {
    const sentences = [item.about, `${data.subject}: ${number(item.forecast)}`];
    if (isKnown(item.change)) sentences.push(`${change(item.change)} on last year`);
    if (isKnown(item.error)) sentences.push(`${percent(item.error)} error in the backtest`);
    if (isKnown(item.onHand)) sentences.push(`${number(item.onHand)} on hand`);
    if (isKnown(item.order)) sentences.push(`order ${number(item.order)}`);
    return sentences.filter(Boolean).join(" · ");
  }

  function drawNumbers() {
    const titles = { mean: "Forecast", model: TITLES.model, q10: "Low (10%)", q90: "High (90%)", lastYear: "Last year", received: "Arrives", stock: "Stock" };
    const kinds = Object.keys(titles).filter((kind) => state.lines[kind].slice(now).some(isKnown));
    const rows = data.periods.slice(now).map((period, step) => [period, ...kinds.map((kind) => number(state.lines[kind][now + step]))]);
    byId("numbers").replaceChildren(
      element("thead", tableRow("th", ["Period", ...kinds.map((kind) => titles[kind])])),
      element("tbody", ...rows.map((row) => tableRow("td", row))),
    );
  }

  function show(item) {
    state.item = item;
    byId("name").textContent = item.name;
    byId("facts").textContent = facts(item);
    byId("remarks").replaceChildren(...(item.remarks ?? []).map((remark) => element("li", remark)));
    drawCharts();
    drawNumbers();
    drawTable();
  }

  function follow(hash) {
    const name = new URLSearchParams(hash.slice(1)).get("show");
    if (name === null) return;
    show(byName.get(name) ?? data.items[0]);
    if (!byName.has(name)) byId("remarks").prepend(element("li", `This page has no series "${name}", so it shows the total.`));
    byId("name").focus({ preventScroll: true });
    byId("name").scrollIntoView();
  }

  // Events

  function turnTo(page) {
    state.page = page;
    drawTable();
  }

  for (const control of [byId("search"), byId("kind"), ...groupMenus]) control.addEventListener("input", () => turnTo(0));
  for (const header of headers) {
    header.addEventListener("click", () => {
      const { key } = header.dataset;
      const usual = ["name", "kinds", "cover"].includes(key) ? 1 : -1;
      Object.assign(state, { key, direction: key === state.key ? -state.direction : usual });
      turnTo(0);
    });
  }
  byId("search").addEventListener("keydown", (event) => event.key === "Enter" && byId("series").querySelector("a")?.click());
  byId("previous").addEventListener("click", () => turnTo(state.page - 1));
  byId("next").addEventListener("click", () => turnTo(state.page + 1));
  byId("whole").addEventListener("change", drawCharts);
  for (const [id, name] of [["chart", "sales"], ["stock", "shelf"]]) {
    const pointAt = (event) => point(state[name].periodAt(event.clientX - byId(id).getBoundingClientRect().left));
    for (const kind of ["pointermove", "pointerdown"]) byId(id).addEventListener(kind, pointAt);
  }
  byId("chart").addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
    if (!move) return;
    event.preventDefault();
    point(state.cursor + move);
  });
  // A link to what is shown already changes no address, and must still lead there.
  document.addEventListener("click", (event) => event.target.hash === location.hash && follow(location.hash));
  addEventListener("hashchange", () => follow(location.hash));
  for (const kind of ["resize", "beforeprint", "afterprint"]) {
    addEventListener(kind, () => {
      if (kind !== "resize") state.isPrinting = kind === "beforeprint";
      drawCharts();
    });
  }

  byId("explorer").hidden = false;
  show(data.items[0]);
  follow(location.hash);
})();
