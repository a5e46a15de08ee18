// The cohort's plots, with a dot for each scan.
const MOST_GROUPS = 30;

// Pairs of a name and its rows. Beyond MOST_GROUPS, the smallest are pooled.
function groupRows(name) {
  const values = name ? column(name).values : [], groups = new Map();
  for (const row of everyRow.filter((row) => data.finished.includes(verdicts[row]))) {
    const key = name ? String(values[row] ?? "n/a") : "all";
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(row);
  }
  const kept = [...groups].sort((a, b) => b[1].length - a[1].length);
  const pooled = kept.splice(MOST_GROUPS).flatMap(([, rows]) => rows);
  kept.sort((a, b) => collator.compare(a[0], b[0]));
  return pooled.length ? [...kept, ["others", pooled]] : kept;
}

function quantile(sorted, share) {
  const place = share * (sorted.length - 1), below = Math.floor(place);
  return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
}

function drawAxis(pen, low, high, across, bottom) {
  const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((n) => n * power >= rough);
  pen.textAlign = "center";
  for (let n = Math.ceil(low / step); n * step <= high; n++) {
    pen.fillStyle = "#e0e4ea";
    pen.fillRect(across(n * step), 0, 1, bottom);
    pen.fillStyle = "#464e5e";
    pen.fillText(String(Number((n * step).toPrecision(6))), across(n * step), bottom + 10);
  }
}

function drawPlot(canvas, { values, far }, groups) {
  const band = groups.length > 8 ? 20 : groups.length > 1 ? 34 : 56, bottom = band * groups.length;
  const width = canvas.clientWidth, left = groups.length > 1 ? 130 : 16;
  canvas.width = width * devicePixelRatio;
  canvas.height = (bottom + 20) * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  const all = Float64Array.from(values.filter((value) => value !== null)).sort();
  const margin = 0.04 * (all.at(-1) - all[0] || Math.abs(all[0]) || 1);
  const low = all[0] - margin, high = all.at(-1) + margin;
  const across = (value) => left + ((value - low) / (high - low)) * (width - left - 16);
  drawAxis(pen, low, high, across, bottom);

  const dots = [], size = all.length > 1000 ? 2 : 4;
  groups.forEach(([name, members], place) => {
    const rows = members.filter((row) => values[row] !== null), middle = band * (place + 0.5);
    if (groups.length > 1) {
      pen.fillStyle = "#1d2330";
      pen.textAlign = "right";
      const short = name.length > 22 ? `${name.slice(0, 10)}…${name.slice(-11)}` : name;
      pen.fillText(`${short} (${rows.length})`, left - 6, middle, left - 8);
    }
    for (const row of rows) {
      const x = across(values[row]), y = middle + (((row * 0.618034) % 1) - 0.5) * band * 0.7;
      pen.fillStyle = far.has(row) ? "#e07b00" : "#3b6fb580";
      if (far.has(row)) pen.fill(new Path2D(`M${x} ${y - 6}l6 6l-6 6l-6 -6z`));
      else pen.fillRect(x - size / 2, y - size / 2, size, size);
      dots.push({ x, y, row });
    }
    const sorted = Float64Array.from(rows, (row) => values[row]).sort();
    const [q1, median, q3] = [0.25, 0.5, 0.75].map((share) => across(quantile(sorted, share)));
    pen.strokeRect(q1, middle - 0.4 * band, median - q1, 0.8 * band);
    pen.strokeRect(median, middle - 0.4 * band, q3 - median, 0.8 * band);
  });

  function nearest(event) {
    let best = null, least = 8;
    for (const { x, y, row } of dots) {
      const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
      if (distance < least) [best, least] = [row, distance];
    }
    return best;
  }
  canvas.onmousemove = (event) => {
    const row = nearest(event);
    canvas.title = row === null ? "" : `${scans[row]}: ${figure(values[row])}`;
    canvas.style.cursor = row === null ? "" : "pointer";
  };
  canvas.onclick = (event) => {
    const row = nearest(event);
    if (row === null) return;
    state.picked = scans[row];
    byId("find").value = scans[row];
    chooseRows();
    byId("find").scrollIntoView({ block: "center" });
  };
}

function drawPlots() {
  const groups = groupRows(byId("split").value);
  for (const measure of measures) drawPlot(measure.canvas, measure, groups);
}

function makePlots() {
  for (const measure of measures) {
    const frame = add(byId("plots"), "figure");
    add(add(frame, "figcaption", { title: measure.description }), "b", { textContent: measure.label });
    measure.canvas = add(frame, "canvas", { id: `plot-${measure.name}`, role: "img" });
    measure.canvas.ariaLabel = `${measure.label} of each scan; the table has the values`;
  }
  for (const name of data.splits) add(byId("split"), "option", { value: name, textContent: name });
  add(byId("split"), "option", { value: "", textContent: "nothing", selected: !data.splitAtFirst });
}
