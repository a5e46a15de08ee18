"use strict";
// Pointing at a cell of a chart of slices and volumes, by mouse, touch or arrow keys, reads it out.
const bvals = JSON.parse(document.getElementById("bvals").textContent);
const NO_VALUE = -32768;
const MOVES = {
  ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1],
  Home: [-Infinity, 0], End: [Infinity, 0], PageDown: [0, -10], PageUp: [0, 10],
};
const within = (place, count) => Math.min(Math.max(Math.floor(place), 0), count - 1);

function readOut(frame) {
  const { slices, step, tenths } = JSON.parse(frame.dataset.cells);
  const values = new DataView(Uint8Array.from(atob(tenths), (byte) => byte.charCodeAt(0)).buffer);
  const area = frame.querySelector(".pointable"), picture = frame.querySelector("image");
  const cursor = frame.querySelector(".cursor"), output = frame.querySelector("output");
  let volume = 0, slice = slices >> 1;

  function words() {
    if (bvals[volume] === null) return `Volume ${volume} was left out`;
    const row = Math.floor(slice / step), value = values.getInt16(2 * (row * bvals.length + volume), true);
    const where = step === 1 ? `slice ${slice}`
      : `the worst of slices ${row * step} to ${Math.min((row + 1) * step, slices) - 1}`;
    const size = value === NO_VALUE ? "no value" : `${(value / 10).toFixed(1)}%`;
    return `Volume ${volume}, ${where}, b = ${bvals[volume]}: ${size}`;
  }

  function point(across, up) {
    [volume, slice] = [within(across, bvals.length), within(up, slices)];
    output.textContent = words();
    const box = picture.getBoundingClientRect(), outer = area.getBoundingClientRect();
    const percent = (length, whole) => `${(100 * length) / whole}%`;
    Object.assign(cursor.style, {
      left: percent(box.left - outer.left + (box.width * volume) / bvals.length, outer.width),
      top: percent(box.bottom - outer.top - (box.height * (slice + 1)) / slices, outer.height),
      width: percent(box.width / bvals.length, outer.width),
      height: percent(box.height / slices, outer.height),
    });
    cursor.hidden = false;
  }

  area.onpointerdown = area.onpointermove = ({ clientX, clientY }) => {
    const box = picture.getBoundingClientRect();
    point((bvals.length * (clientX - box.left)) / box.width, (slices * (box.bottom - clientY)) / box.height);
  };
  area.onfocus = () => point(volume, slice);
  area.onkeydown = (event) => {
    if (!MOVES[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    point(volume + MOVES[event.key][0], slice + MOVES[event.key][1]);
  };
}

document.querySelectorAll(".carpet").forEach(readOut);
