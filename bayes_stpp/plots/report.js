// The ranked table, the selection and the downloads. Row 0 of each array is the whole horizon, and
// the rest are its bins. Users' text is only ever assigned to textContent.
(() => {
  const PAGE = 10;
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("forecast").textContent);
  const cells = data.titles.map((_, cell) => cell);
  const headers = [...document.querySelectorAll("#ranking th")];
  const state = { row: 0, key: "rank", ascending: true, listed: PAGE, selected: null, rank: [] };

  const write = (value) => value.toLocaleString("en", value < 10 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });
  const percent = (share) => share.toLocaleString("en", { style: "percent", signDisplay: "exceptZero" });
  const at = (key, cell, row = state.row) => (data[key] ? data[key][row][cell] : null);
  const range = (cell) => `${at("low", cell).toLocaleString("en")} to ${at("high", cell).toLocaleString("en")}`;

  function add(parent, tag, text = "") {
    const child = parent.appendChild(document.createElement(tag));
    child.textContent = text;
    return child;
  }

  function describe(cell) {
    const detail = data.details[cell] ? `\n${data.details[cell]}` : "";
    const change = at("change", cell) === null ? "" : `, a change of ${percent(at("change", cell))}`;
    const usual = data.usual ? `\nUsually ${write(at("usual", cell))}${change}` : "";
    return `${data.titles[cell]}${detail}\n${write(at("mean", cell))} expected, 90% range ${range(cell)}${usual}`;
  }

  function ranks(row) {
    const rank = [];
    [...cells].sort((a, b) => at("mean", b, row) - at("mean", a, row)).forEach((cell, index) => { rank[cell] = index + 1; });
    return rank;
  }

  // The cells that match the search, in the chosen order, with blanks last.
  function sorted() {
    const wanted = byId("search").value.trim().toLowerCase();
    const value = (cell) => (state.key === "rank" ? state.rank[cell] : at(state.key, cell));
    const sign = state.ascending ? 1 : -1;
    const compare = state.key === "name"
      ? (a, b) => sign * data.titles[a].localeCompare(data.titles[b], undefined, { numeric: true })
      : (a, b) => (value(a) === null) - (value(b) === null) || sign * (value(a) - value(b));
    return cells
      .filter((cell) => `${data.titles[cell]} ${data.details[cell]}`.toLowerCase().includes(wanted))
      .sort((a, b) => compare(a, b) || state.rank[a] - state.rank[b]);
  }

  function drawTable() {
    const matching = sorted();
    const listed = matching.slice(0, state.listed);
    if (matching.includes(state.selected) && !listed.includes(state.selected)) listed.push(state.selected);
    const body = document.querySelector("#ranking tbody");
    body.replaceChildren();
    for (const cell of listed) {
      const line = add(body, "tr");
      line.dataset.cell = cell;
      line.classList.toggle("chosen", cell === state.selected);
      add(line, "td", state.rank[cell]);
      const name = add(line, "td");
      add(name, "button", data.titles[cell]);
      add(name, "small", data.details[cell]);
      add(line, "td", write(at("mean", cell)));
      add(line, "td", range(cell));
      if (data.usual) {
        add(line, "td", write(at("usual", cell)));
        add(line, "td", at("change", cell) === null ? "" : percent(at("change", cell)));
      }
      line.addEventListener("click", () => {
        select(cell);
        map?.goTo(cell);
        body.querySelector(".chosen button").focus({ preventScroll: true });
        byId(map ? "map" : "selected").scrollIntoView({ block: "nearest" });
      });
    }
    for (const header of headers) {
      const direction = state.ascending ? "ascending" : "descending";
      header.setAttribute("aria-sort", header.dataset.key === state.key ? direction : "none");
    }
    byId("listed").textContent = `${listed.length} of ${matching.length.toLocaleString("en")} shown.`;
    byId("more").hidden = listed.length >= matching.length;
  }

  function select(cell) {
    state.selected = cell;
    byId("selected-text").className = "chosen";
    byId("selected-text").textContent = describe(cell);
    byId("download-place").hidden = false;
    map?.highlight(cell);
    drawTable();
  }

  function showPeriod() {
    state.row = Number(byId("slider").value);
    state.rank = ranks(state.row);
    byId("when").textContent = state.row ? data.times[state.row] : `Whole period, ${data.times[0]}`;
    map?.shade(state.row);
    if (state.selected === null) drawTable();
    else select(state.selected);
  }

  // The fields of a cell's label and name come quoted, and guarded against running as formulas.
  function line(cell, row, rank) {
    const numbers = ["mean", "low", "high", "usual", "change"].map((key) => at(key, cell, row) ?? "");
    return [...data.stamps[row], rank[cell], data.fields[cell], ...numbers].join(",");
  }

  function download(name, lines) {
    const text = ["start,end,rank,cell,name,mean,lower_90,upper_90,usual,change", ...lines, ""].join("\n");
    const link = document.createElement("a");
    // Without the byte-order mark a spreadsheet garbles accents.
    link.href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
    link.download = name;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  }

  const map = data.map ? drawMap(data, { describe, select, write }) : null;
  for (const header of headers) {
    header.addEventListener("click", () => {
      const key = header.dataset.key;
      state.ascending = key === state.key ? !state.ascending : key === "rank" || key === "name";
      state.key = key;
      drawTable();
    });
  }
  byId("slider").addEventListener("input", showPeriod);
  byId("search").addEventListener("input", drawTable);
  byId("more").addEventListener("click", () => {
    state.listed *= 3;
    drawTable();
  });
  byId("download").addEventListener("click", () => {
    download("places.csv", sorted().map((cell) => line(cell, state.row, state.rank)));
  });
  byId("download-place").addEventListener("click", () => {
    const bins = data.times.map((_, row) => row).slice(1);
    download("place.csv", bins.map((row) => line(state.selected, row, ranks(row))));
  });
  showPeriod();
})();
