// The map. Leaflet takes a string as HTML, so users' text reaches it only as an element's textContent.
function drawMap(data, { describe, select, write }) {
  const MAX_SVG_SHAPES = 3000;
  const MAX_NAMES = 40;
  const byId = (id) => document.getElementById(id);
  const drawing = data.map;
  const bounds = L.latLngBounds(drawing.bounds);
  const cells = data.titles.map((_, cell) => cell);
  const largest = (rows) => rows.flat().reduce((a, b) => Math.max(a, b), 1e-9);

  function element(text) {
    const span = document.createElement("span");
    span.textContent = text;
    return span;
  }

  const map = L.map("map", {
    crs: drawing.flat ? L.CRS.Simple : L.CRS.EPSG3857,
    minZoom: drawing.flat ? -30 : 0,
    maxZoom: drawing.flat ? 30 : 19,
    zoomSnap: 0.25,
    preferCanvas: cells.length > MAX_SVG_SHAPES,
    scrollWheelZoom: false,
  });
  const showAll = () => map.fitBounds(bounds, { padding: [20, 20], animate: false });
  showAll();
  const wholeZoom = map.getZoom();
  map.setMinZoom(Math.max(wholeZoom - 3, map.getMinZoom()));
  map.attributionControl.setPrefix("Leaflet");
  L.control.scale({ imperial: !drawing.flat }).addTo(map);
  // The wheel scrolls the page until the reader turns to the map.
  map.on("focus click", () => map.scrollWheelZoom.enable());
  map.on("blur mouseout", () => map.scrollWheelZoom.disable());

  const home = L.control({ position: "topleft" });
  home.onAdd = () => {
    const bar = L.DomUtil.create("div", "leaflet-bar");
    const link = L.DomUtil.create("a", "whole", bar);
    Object.assign(link, { href: "#", title: "Show all", textContent: "All" });
    L.DomEvent.on(link, "click", L.DomEvent.stop).on(link, "click", showAll);
    L.DomEvent.disableClickPropagation(bar);
    return bar;
  };
  home.addTo(map);

  for (const [name, zIndex] of [["picture", 250], ["past", 420], ["lines", 430]]) {
    Object.assign(map.createPane(name).style, { zIndex, pointerEvents: "none" });
  }
  const lines = { pane: "lines", interactive: false, fill: false };
  const shape = (cell, options) => (drawing.shapes
    ? L.polygon(drawing.shapes[cell], options)
    : L.circleMarker(drawing.middles[cell], { radius: Math.min(Math.max(60 / Math.sqrt(cells.length), 5), 12), ...options }));

  const marks = [];
  for (const cell of [...cells].sort((a, b) => data.mean[0][a] - data.mean[0][b])) { // The busiest lie on top.
    marks[cell] = shape(cell, { className: "cell", color: drawing.shapes ? "#999" : "#333", weight: drawing.shapes ? 0.5 : 1 })
      .on("click", () => select(cell))
      .addTo(map);
    // A tap selects, and the selection is written under the map, where a phone has room for it.
    if (!matchMedia("(pointer: coarse)").matches) marks[cell].bindTooltip(() => element(describe(cell)), { sticky: true });
  }
  for (const zone of drawing.zones) L.polygon(zone.rings, { ...lines, color: "#555", weight: 0.8 }).addTo(map);
  if (drawing.outline) L.polygon(drawing.outline, { ...lines, color: "#222", weight: 1.2 }).addTo(map);

  // Names are placed in order of importance, each only where it hides no other.
  const names = L.layerGroup();
  const busiest = cells.filter((cell) => data.named[cell]).sort((a, b) => data.mean[0][b] - data.mean[0][a]);
  const candidates = drawing.zones.length
    ? drawing.zones
    : busiest.map((cell) => ({ name: data.titles[cell], middle: drawing.middles[cell] }));

  function placeNames() {
    names.clearLayers();
    const view = L.bounds([0, 0], map.getSize());
    const taken = [];
    const written = new Set();
    for (const { name, middle } of candidates) {
      const text = name.length > 26 ? `${name.slice(0, 25)}…` : name;
      const point = map.latLngToContainerPoint(middle);
      const half = drawing.shapes ? [4 * text.length + 10, 18] : [4 * text.length + 2, 7];
      const box = L.bounds(point.subtract(half), point.add(half));
      if (written.has(name) || !view.contains(point) || taken.some((other) => other.overlaps(box))) continue;
      const icon = L.divIcon({ className: "name", html: element(text), iconSize: [0, 0] });
      L.marker(middle, { icon, interactive: false, keyboard: false }).addTo(names);
      written.add(name);
      if (taken.push(box) >= MAX_NAMES) break;
    }
  }
  map.on("moveend", placeNames);
  placeNames();

  const backdrops = [];
  function fade() {
    const isCovering = drawing.shapes && backdrops.some((layer) => map.hasLayer(layer));
    for (const mark of marks) mark.setStyle({ fillOpacity: isCovering ? 0.5 : 0.85 });
  }

  function attach(id, layer) {
    const apply = () => {
      if (byId(id).checked) layer.addTo(map);
      else layer.remove();
      fade();
    };
    byId(id).addEventListener("change", apply);
    apply();
  }

  attach("show-names", names);
  if (drawing.events) {
    const dot = { renderer: L.canvas({ pane: "past" }), interactive: false, radius: 1.6, stroke: false, fillColor: "#b3400a", fillOpacity: 0.55 };
    const dots = drawing.events.points.map((point) => L.circleMarker(point, dot));
    const resize = () => {
      const radius = Math.min((dots.length < 500 ? 2.2 : map.getSize().x < 500 ? 1 : 1.4) + 0.7 * Math.max(map.getZoom() - wholeZoom, 0), 4);
      for (const one of dots) one.setRadius(radius);
    };
    map.on("zoomend", resize);
    resize();
    attach("show-events", L.layerGroup(dots));
  }
  if (drawing.picture) {
    backdrops.push(L.imageOverlay(drawing.picture.url, drawing.picture.bounds, { pane: "picture" }));
    attach("show-picture", backdrops.at(-1));
  }
  if (drawing.tiles) addTiles(drawing.tiles);

  function addTiles({ url, credit, host, needsReferer }) {
    const note = (text) => Object.assign(byId("tile-note"), { textContent: text, hidden: !text });
    byId("show-tiles").checked = false; // Whatever the browser remembers, only a click fetches.
    if (needsReferer && !location.protocol.startsWith("http")) {
      byId("show-tiles").addEventListener("click", (event) => {
        event.preventDefault();
        note(`${host} serves only pages that come from a web server. Put this page on one, such as "python -m http.server --bind 127.0.0.1" in its folder, or make the report with --tiles.`);
      });
      return;
    }
    // Only the tiles in view are fetched, once the map has come to rest.
    const tiles = L.tileLayer(url, { attribution: credit, maxZoom: 19, updateWhenIdle: true, updateWhenZooming: false, referrerPolicy: "origin" });
    tiles.on("tileerror", () => note(`Could not load streets from ${host}. The rest of the page works without them.`));
    tiles.on("loading remove", () => note(""));
    backdrops.push(tiles);
    attach("show-tiles", tiles);
  }

  let ring = null;
  return {
    shade(row) {
      const top = largest(row ? data.mean.slice(1) : data.mean.slice(0, 1)); // Bins share one scale.
      // The square root keeps quiet places apart when one is far busier than the rest.
      const colour = (mean) => drawing.colours[Math.round(Math.sqrt(mean / top) * (drawing.colours.length - 1))];
      for (const cell of cells) marks[cell].setStyle({ fillColor: colour(data.mean[row][cell]) });
      const scale = document.createElement("i");
      const stops = drawing.colours.map((own, index) => `${own} ${100 * (index / (drawing.colours.length - 1)) ** 2}%`);
      scale.style.background = `linear-gradient(to right, ${stops.join(", ")})`;
      byId("legend").replaceChildren("Expected: 0", scale, write(top));
    },
    highlight(cell) {
      ring?.remove();
      ring = shape(cell, { ...lines, className: "chosen", color: "#d55e00", weight: 3.5 }).addTo(map);
    },
    goTo(cell) {
      const box = drawing.shapes?.[cell].length ? marks[cell].getBounds() : null;
      const zoom = box ? Math.max(map.getBoundsZoom(box.pad(1.5)), wholeZoom) : Math.max(map.getZoom(), wholeZoom + 1);
      map.setView(box ? box.getCenter() : drawing.middles[cell], zoom, { animate: false });
    },
  };
}
