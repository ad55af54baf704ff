// Draws the forecast by cell. Row 0 of each array is the whole horizon, and the rest are its bins.
// Users' text is only ever assigned to textContent.
(() => {
  const [source, slider, when, holder, legend, tip] = ["forecast", "slider", "when", "cells", "legend", "tip"]
    .map((id) => document.getElementById(id));
  const data = JSON.parse(source.textContent);
  const write = (value) => value.toLocaleString("en", { maximumSignificantDigits: value < 10 ? 2 : 3 });
  const largest = (rows) => rows.flat().reduce((a, b) => Math.max(a, b), 1e-9);
  const add = (parent, tag) => parent.appendChild(document.createElement(tag));
  const addSvg = (parent, tag) => parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));

  const svg = data.paths && addSvg(holder, "svg");
  if (svg) svg.setAttribute("viewBox", `0 0 ${data.size.join(" ")}`);
  const marks = data.labels.map((label, cell) => {
    const mark = svg ? addSvg(svg, "path") : add(holder, "div");
    mark.setAttribute("class", svg ? "cell" : "cell bar");
    if (svg) {
      mark.setAttribute("d", data.paths[cell]);
    } else {
      add(mark, "span").textContent = label;
      const track = add(mark, "div");
      add(track, "i");
      add(track, "b");
    }
    mark.addEventListener("pointermove", (event) => {
      const [mean, low, high] = [data.mean, data.low, data.high].map((rows) => rows[slider.value][cell]);
      tip.textContent = `${label}\n${write(mean)} expected\n90% interval: ${low} to ${high}`;
      tip.hidden = false;
      tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
      tip.style.top = `${event.clientY + 14}px`;
    });
    mark.addEventListener("pointerleave", () => { tip.hidden = true; });
    return mark;
  });

  function draw() {
    const row = Number(slider.value);
    const values = svg ? data.mean : data.high;
    const top = largest(row ? values.slice(1) : values.slice(0, 1)); // Bins share one scale.
    when.textContent = row ? data.times[row] : `Whole period, ${data.times[0]}`;
    marks.forEach((mark, cell) => {
      const [mean, low, high] = [data.mean, data.low, data.high].map((rows) => rows[row][cell] / top);
      if (svg) {
        mark.setAttribute("fill", data.colours[Math.round(mean * (data.colours.length - 1))]);
      } else {
        mark.querySelector("i").style.cssText = `left: ${100 * low}%; width: ${100 * (high - low)}%`;
        mark.querySelector("b").style.left = `${100 * Math.min(mean, 1)}%`;
      }
    });
    legend.textContent = svg ? "Expected events: 0" : `Expected events and 90% intervals, from 0 to ${write(top)}`;
    if (svg) {
      add(legend, "i").style.background = `linear-gradient(to right, ${data.colours.join(", ")})`;
      legend.append(write(top));
    }
  }
  slider.addEventListener("input", draw);
  draw();
})();
