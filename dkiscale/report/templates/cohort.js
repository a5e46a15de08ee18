"use strict";
// The table holds one page of rows and the plots are canvases, so the document stays small
// however many scans there are. Users' text goes in through textContent only.
const data = JSON.parse(document.getElementById("data").textContent);
const PAGE = 100, MEMORY = `dkiscale ${location.pathname}`;
const CONTROLS = { find: "value", split: "value", doubtful: "checked", pictured: "checked", headed: "checked" };
const byId = (id) => document.getElementById(id);
const column = (name) => data.columns.find((entry) => entry.name === name);
const scans = column("scan").values, verdicts = column("verdict").values;
const everyRow = scans.map((_, row) => row);
const measures = data.columns.filter((entry) => entry.far);
for (const measure of measures) measure.far = new Set(measure.far);
const collator = new Intl.Collator("en", { numeric: true });
const needsLook = (row) => data.doubtful.includes(verdicts[row]);
// `picked` is the name of a scan whose dot was clicked.
const state = { sort: null, descending: false, page: 0, picked: null };
let chosen = everyRow, ticked = new Set(), printing = false;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function figure(value) {
  return String(Math.abs(value) >= 100 ? Math.round(value) : Number(value.toPrecision(3)));
}

// The tab keeps the reader's choices, so they outlast a visit to a scan's page by any way back.
function remember() {
  const controls = Object.entries(CONTROLS).map(([id, part]) => [id, byId(id)[part]]);
  try {
    sessionStorage.setItem(MEMORY, JSON.stringify({ state, controls, ticked: [...ticked] }));
  } catch { /* The browser forbids storage, and the page works without. */ }
}

function recall() {
  try {
    const kept = JSON.parse(sessionStorage.getItem(MEMORY));
    Object.assign(state, kept.state);
    ticked = new Set(kept.ticked);
    for (const [id, value] of kept.controls) byId(id)[CONTROLS[id]] = value;
  } catch { /* Nothing was kept. */ }
}

function drawTicked() {
  const lines = everyRow.filter((row) => ticked.has(scans[row])).map((row) => data.exclusions.rows[row]);
  byId("ticked").hidden = !lines.length;
  if (byId("headed").checked) lines.unshift(data.exclusions.heading);
  byId("exclusions").textContent = `${lines.join("\n")}\n`;
  remember();
}

function drawName(parent, row) {
  const name = scans[row], href = data.links[row];
  const box = add(parent, "input", { type: "checkbox", checked: ticked.has(name) });
  box.disabled = verdicts[row] === "excluded";
  box.setAttribute("aria-label", `Tick ${name}`);
  box.onchange = () => {
    ticked[box.checked ? "add" : "delete"](name);
    drawTicked();
  };
  add(parent, href ? "a" : "span", { textContent: name, ...(href && { href }) });
}

function drawRow(body, row) {
  const line = add(body, "tr");
  line.dataset.level = verdicts[row];
  for (const entry of data.columns) {
    const value = entry.values[row], own = ["scan", "verdict", "reason"].includes(entry.name);
    const cell = add(line, "td", { className: entry.numeric ? "number" : own ? entry.name : "" });
    cell.classList.toggle("far", Boolean(entry.far?.has(row)));
    if (entry.name === "scan") drawName(cell, row);
    else cell.textContent = value === null ? "" : entry.numeric ? figure(value) : value;
  }
}

function drawThumbnail(gallery, row) {
  const frame = add(gallery, "figure"), jpeg = data.thumbnails[row];
  frame.dataset.level = verdicts[row];
  if (jpeg) add(frame, "img", { src: `data:image/jpeg;base64,${jpeg}`, alt: `A map of ${scans[row]}` });
  else add(frame, "span", { className: "blank" });
  const caption = add(frame, "figcaption", { className: "scan" });
  drawName(caption, row);
  caption.append(" ");
  add(caption, "b", { textContent: verdicts[row] });
}

function drawScans() {
  state.page = Math.max(Math.min(state.page, Math.ceil(chosen.length / PAGE) - 1), 0);
  const first = state.page * PAGE, rows = printing ? chosen : chosen.slice(first, first + PAGE);
  const pictured = byId("pictured").checked, body = byId("scans").tBodies[0];
  [byId("listing").hidden, byId("gallery").hidden] = [pictured, !pictured];
  body.replaceChildren();
  byId("thumbnails").replaceChildren();
  for (const row of rows) pictured ? drawThumbnail(byId("thumbnails"), row) : drawRow(body, row);
  byId("shown").textContent = rows.length
    ? `${first + 1}–${first + rows.length} of ${chosen.length}` : "No scan matches";
  byId("printed").textContent = chosen.length < scans.length
    ? `Only the ${chosen.length} of ${scans.length} scans that match the search are listed.` : "";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + PAGE >= chosen.length;
  remember();
}

function chooseRows(page = 0) {
  const sought = byId("find").value.trim().toLowerCase(), doubtful = byId("doubtful").checked;
  const texts = data.columns.filter((entry) => !entry.numeric), sort = column(state.sort);
  const matches = (row) => texts.some(({ values }) => values[row]?.toLowerCase().includes(sought));
  chosen = everyRow.filter((row) => state.picked !== null ? scans[row] === state.picked
    : (!doubtful || verdicts[row] === "failed" || needsLook(row)) && matches(row));
  if (sort) {
    const sign = state.descending ? -1 : 1;
    chosen.sort((one, other) => {
      const a = sort.values[one], b = sort.values[other];
      if (a === null || b === null) return (a === null) - (b === null); // Blanks go last.
      return sign * (sort.numeric ? a - b : collator.compare(a, b));
    });
  }
  for (const entry of data.columns) {
    entry.heading.ariaSort = entry !== sort ? null : state.descending ? "descending" : "ascending";
  }
  state.page = page;
  drawScans();
}

function drawHeadings() {
  const line = add(byId("scans").tHead, "tr");
  for (const entry of data.columns) {
    entry.heading = add(line, "th", { title: entry.description, className: entry.numeric ? "number" : "" });
    entry.heading.dataset.label = entry.label;
    add(entry.heading, "button", { textContent: entry.label });
    entry.heading.onclick = () => {
      state.descending = state.sort === entry.name && !state.descending;
      state.sort = entry.name;
      chooseRows();
    };
  }
}

// A scan's page is made before its cohort is known, so it asks this one for the next to look at.
function forward() {
  const after = new URLSearchParams(location.hash.slice(1)).get("after");
  if (after === null) return false;
  const waiting = everyRow.filter((row) => needsLook(row) && data.links[row]);
  const next = waiting[waiting.indexOf(scans.indexOf(after)) + 1];
  if (next !== undefined) location.replace(data.links[next]);
  else byId("finished").hidden = false;
  return next !== undefined;
}

function start() {
  if (forward()) return;
  makePlots();
  drawHeadings();
  recall();
  byId("split").onchange = () => { drawPlots(); remember(); };
  byId("find").oninput = byId("doubtful").onchange = () => { state.picked = null; chooseRows(); };
  byId("pictured").onchange = drawScans;
  byId("headed").onchange = drawTicked;
  byId("untick").onclick = () => { ticked.clear(); drawScans(); drawTicked(); };
  byId("previous").onclick = () => { state.page--; drawScans(); };
  byId("next").onclick = () => { state.page++; drawScans(); };
  const print = (now) => { printing = now; drawScans(); };
  addEventListener("beforeprint", () => print(true));
  addEventListener("afterprint", () => print(false));
  addEventListener("resize", drawPlots);
  chooseRows(state.page);
  drawTicked();
  drawPlots();
}
