// The map viewer. Places are in pixels of the map, from its top left corner; layers.py writes the data.
"use strict";
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const [rows, columns] = data.shape;
  const [blockHeight, blockWidth] = data.block;
  const [down, across] = [Math.ceil(rows / blockHeight), Math.ceil(columns / blockWidth)];
  const blocked = blockHeight * blockWidth > 1;
  const MISSING = 2 ** 31 - 1;
  const GREY = [217, 220, 225], GROUND = [243, 245, 247];
  const FAINT = "#5a6472", RULE = "#b9c0c9", LINE = "#1f5a94", OK = "#8fb4d9", FLAGGED = "#f0b27a";
  const LEFT = 50, TOP = 22, PROFILE = 54, GAP = 8;
  const LARGEST_PIXEL = 64; // on the screen
  const RINGED = 40; // pixels, up to which a flag's are ringed

  // Data

  async function unpack({ codes, low, step }) {
    const packed = Uint8Array.from(atob(codes), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const n = bytes.length / 4;
    return Float64Array.from({ length: n }, (_, i) => {
      const code = bytes[i] | (bytes[n + i] << 8) | (bytes[2 * n + i] << 16) | (bytes[3 * n + i] << 24);
      return code === MISSING ? NaN : low + step * code;
    });
  }

  const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const css = (colour) => `rgb(${colour})`;
  const flagsOf = (bits) => data.flags.filter((flag) => bits & flag.bit);
  const reasons = (bits) => flagsOf(bits).map((flag) => flag.name).join(", ");

  function colourOf(layer, value) {
    if (layer === flags) return value ? channels(flagsOf(value)[0].colour) : GROUND;
    if (Number.isNaN(value)) return GREY;
    const [low, high] = layer.limits;
    return data.palette[Math.max(0, Math.min(255, Math.floor((256 * (value - low)) / (high - low))))];
  }

  async function prepare(layer) {
    if (layer.picture) return;
    layer.values = await unpack(layer.cells);
    for (const profile of [layer.rows, layer.columns]) if (profile) profile.values = await unpack(profile);
    layer.own = new Map(layer.single.places.map((place, i) => [place, layer.single.values[i]]));
    const image = new ImageData(across, down);
    layer.values.forEach((value, i) => {
      image.data.set(colourOf(layer, value), 4 * i);
      image.data[4 * i + 3] = layer === flags && blocked && value ? 80 : 255;
    });
    layer.picture = Object.assign(document.createElement("canvas"), { width: across, height: down });
    layer.picture.getContext("2d").putImageData(image, 0, 0);
  }

  const flags = {
    ...data.status,
    name: "status",
    title: "Flags",
    description: !data.flags.length ? "No pixel is flagged." : blocked
      ? "A pale block holds a flagged pixel, and the pixels of rare flags are marked one by one."
      : "A pixel with several flags has the colour of the rarest.",
  };
  const layers = [...data.layers, flags];
  let layer = layers[0];

  // Text

  function rounded(value, step) {
    const digits = Math.floor(Math.log10(Math.abs(value) || step) + 1e-9) - Math.floor(Math.log10(step) + 1e-9) + 1;
    return String(Number(value.toPrecision(Math.max(1, Math.min(15, digits)))));
  }

  function ticks(low, high, most, least = 0) {
    const decade = 10 ** Math.floor(Math.log10((high - low) / most));
    const step = Math.max(least, decade * [1, 2, 5, 10].find((each) => (high - low) / (each * decade) <= most));
    const first = Math.ceil(low / step);
    const count = Math.min(Math.floor(high / step) - first + 1, most + 1);
    return Array.from({ length: count }, (_, i) => [(first + i) * step, rounded((first + i) * step, step)]);
  }

  function describe(row, column) {
    const [down, right] = [Math.floor(row / blockHeight), Math.floor(column / blockWidth)];
    const [cell, place] = [down * across + right, row * columns + column];
    const span = (index, size, length, origin) =>
      `${origin + index * size} to ${origin + Math.min((index + 1) * size, length) - 1}`;
    const pixel = `Row ${data.origin[0] + row}, column ${data.origin[1] + column}`;
    const block = `rows ${span(down, blockHeight, rows, data.origin[0])}, ` +
      `columns ${span(right, blockWidth, columns, data.origin[1])}`;
    const bits = blocked ? flags.own.get(place) : flags.values[cell];
    if (layer === flags) {
      if (bits || !blocked || flags.complete || !flags.values[cell]) return `${pixel}: ${reasons(bits) || "ok"}`;
      return `In ${block}: ${reasons(flags.values[cell])}`;
    }
    const single = showsSingles() && layer.own.has(place);
    const value = single ? layer.own.get(place) : layer.values[cell];
    const text = Number.isNaN(value) ? "no estimate" : `${rounded(value, layer.cells.step)} ${layer.unit}`.trim();
    if (blocked && !single) return `Mean of ${block}: ${text}`;
    return `${pixel}: ${text}${bits ? ` (${reasons(bits)})` : ""}`;
  }

  // The view: the map's place at the frame's top left corner, and screen pixels for each of the map's.

  const canvas = byId("map");
  const frame = { width: 1, height: 1 };
  const view = { x: 0, y: 0, zoom: 1 };
  const scaleAlong = (room, length) =>
    Math.max(room / length, (view.zoom * room) / (data.strip ? Math.max(rows, columns) : length));
  const scaleX = () => scaleAlong(frame.width, columns);
  const scaleY = () => scaleAlong(frame.height, rows);
  const showsSingles = () => blocked && view.zoom >= 3;
  const screenX = (x) => LEFT + (x - view.x) * scaleX();
  const screenY = (y) => TOP + (y - view.y) * scaleY();
  const placeAt = (x, y) => [view.x + (x - LEFT) / scaleX(), view.y + (y - TOP) / scaleY()];

  function moveTo(x, y) {
    view.x = Math.max(0, Math.min(x, columns - frame.width / scaleX()));
    view.y = Math.max(0, Math.min(y, rows - frame.height / scaleY()));
    canvas.classList.toggle("zoomed", view.zoom > 1);
    drawMap();
  }

  function zoomBy(factor, x = LEFT + frame.width / 2, y = TOP + frame.height / 2) {
    const [column, row] = placeAt(x, y);
    const most = LARGEST_PIXEL * Math.max(columns / frame.width, rows / frame.height);
    view.zoom = Math.max(1, Math.min(view.zoom * factor, most));
    moveTo(column - (x - LEFT) / scaleX(), row - (y - TOP) / scaleY());
  }

  // Drawing

  function blank(target) {
    const ratio = devicePixelRatio;
    [target.width, target.height] = [target.clientWidth * ratio, target.clientHeight * ratio];
    const pen = target.getContext("2d");
    pen.scale(ratio, ratio);
    return Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: FAINT, strokeStyle: RULE });
  }

  function drawSingles(pen) {
    const [width, height] = [Math.max(scaleX(), 3), Math.max(scaleY(), 3)];
    for (const [place, value] of layer.own) {
      const [x, y] = [screenX((place % columns) + 0.5), screenY(Math.floor(place / columns) + 0.5)];
      const rare = layer === flags && flagsOf(value)[0].count <= RINGED;
      pen.fillStyle = css(colourOf(layer, value));
      pen.strokeStyle = layer === flags ? pen.fillStyle : "#fff";
      const size = layer === flags && !rare ? [Math.max(scaleX(), 1.5), Math.max(scaleY(), 1.5)] : [width, height];
      pen.fillRect(x - size[0] / 2, y - size[1] / 2, ...size);
      if (layer !== flags) pen.strokeRect(x - width / 2, y - height / 2, width, height);
      if (rare && width < 8) {
        pen.beginPath();
        pen.arc(x, y, 7, 0, 2 * Math.PI);
        pen.stroke();
      }
    }
  }

  // `point` takes a place along the map and a height from 0 to 1 to the screen.
  function drawProfile(pen, profile, box, from, to, point) {
    if (!profile) return;
    const first = Math.floor(from / profile.together);
    const shown = profile.values.slice(first, Math.ceil(to / profile.together));
    const known = shown.filter((value) => !Number.isNaN(value));
    const [low, high] = [Math.min(...known), Math.max(...known)];
    const height = (value) => (high > low ? 0.08 + (0.84 * (value - low)) / (high - low) : 0.5);
    pen.save();
    pen.strokeRect(...box);
    pen.beginPath();
    pen.rect(...box);
    pen.clip();
    pen.beginPath();
    shown.forEach((value, i) => {
      if (Number.isNaN(value)) return;
      const [start, end] = [0, 1].map((edge) => point((first + i + edge) * profile.together, height(value)));
      if (i && !Number.isNaN(shown[i - 1])) pen.lineTo(...start);
      else pen.moveTo(...start);
      pen.lineTo(...end);
    });
    Object.assign(pen, { strokeStyle: LINE, lineWidth: shown.length > 600 ? 0.5 : 1, lineJoin: "round" }).stroke();
    pen.restore();
  }

  function drawMap() {
    const pen = blank(canvas);
    const [right, bottom] = [LEFT + frame.width, TOP + frame.height];
    const [lastX, lastY] = placeAt(right, bottom);
    pen.save();
    pen.rect(LEFT, TOP, frame.width, frame.height);
    pen.clip();
    pen.imageSmoothingEnabled = Math.min(scaleX() * blockWidth, scaleY() * blockHeight) * devicePixelRatio < 1.5;
    const [x, y] = [Math.floor(view.x / blockWidth), Math.floor(view.y / blockHeight)];
    const width = Math.min(Math.ceil(lastX / blockWidth), across) - x;
    const height = Math.min(Math.ceil(lastY / blockHeight), down) - y;
    pen.drawImage(layer.picture, x, y, width, height, screenX(x * blockWidth), screenY(y * blockHeight),
      width * blockWidth * scaleX(), height * blockHeight * scaleY());
    if (layer === flags || showsSingles()) drawSingles(pen);
    pen.restore();
    pen.strokeRect(LEFT, TOP, frame.width, frame.height);

    const [top, left] = data.origin;
    pen.textAlign = "center";
    for (const [column, text] of ticks(left + view.x - 0.5, left + lastX - 0.5, Math.max(2, Math.floor(frame.width / 80)), 1)) {
      pen.fillText(text, screenX(column - left + 0.5), TOP - 8);
      pen.fillRect(screenX(column - left + 0.5) - 0.5, TOP - 4, 1, 4);
    }
    Object.assign(pen, { textAlign: "right", textBaseline: "middle" });
    for (const [row, text] of ticks(top + view.y - 0.5, top + lastY - 0.5, Math.max(2, Math.floor(frame.height / 50)), 1)) {
      pen.fillText(text, LEFT - 7, screenY(row - top + 0.5));
      pen.fillRect(LEFT - 4, screenY(row - top + 0.5) - 0.5, 4, 1);
    }
    drawProfile(pen, layer.columns, [LEFT, bottom + GAP, frame.width, PROFILE], view.x, lastX,
      (column, level) => [screenX(column), bottom + GAP + PROFILE * (1 - level)]);
    drawProfile(pen, layer.rows, [right + GAP, TOP, PROFILE, frame.height], view.y, lastY,
      (row, level) => [right + GAP + PROFILE * level, screenY(row)]);
    if (layer.columns) ["column", "means"].forEach((word, i) => pen.fillText(word, LEFT - 5, bottom + 28 + 14 * i));
    if (layer.rows) Object.assign(pen, { textAlign: "right" }).fillText("row means", right + GAP + PROFILE + 4, bottom + 12);
  }

  function drawScale(pen, [low, high], [left, top, width], label, coloured) {
    for (let x = 0; x < width; x++) {
      pen.fillStyle = coloured ? css(colourOf(layer, low + ((high - low) * x) / width)) : RULE;
      pen.fillRect(left + x, top, 1.5, coloured ? 12 : 1);
    }
    const foot = top + (coloured ? 12 : 0);
    Object.assign(pen, { fillStyle: FAINT, textAlign: "center" });
    const longest = Math.max(...ticks(low, high, 5).map(([, text]) => text.length));
    for (const [value, text] of ticks(low, high, longest > 6 ? 3 : 5)) {
      const x = left + (width * (value - low)) / (high - low);
      pen.fillRect(x - 0.5, foot, 1, 4);
      pen.fillText(text, x, foot + 16);
    }
    pen.fillText(label + (layer.unit && ` (${layer.unit})`), left + width / 2, foot + 33);
  }

  // Block means vary less than the pixels do, so their colours get a scale of their own.
  function drawDistribution() {
    const target = byId("distribution");
    target.hidden = layer === flags;
    if (target.hidden) return;
    target.classList.toggle("twice", blocked);
    const pen = blank(target);
    const { range, ok, flagged } = layer.distribution;
    const [margin, top, floor] = [24, blocked ? 66 : 4, target.clientHeight - 52];
    const width = target.clientWidth - 2 * margin;
    const unit = (floor - top) / Math.max(1, ...ok.map((count, i) => count + flagged[i]));
    ok.forEach((count, i) => {
      const [from, to] = [i, i + 1].map((edge) => Math.round(margin + (width * edge) / ok.length));
      for (const [colour, total] of [[FLAGGED, count + flagged[i]], [OK, count]]) {
        Object.assign(pen, { fillStyle: colour }).fillRect(from, floor, to - from, -unit * total);
      }
    });
    drawScale(pen, range, [margin, floor + 2, width], blocked ? "single pixels" : layer.title.toLowerCase(), !blocked);
    if (blocked) drawScale(pen, layer.limits, [margin, 2, width], "block means", true);
  }

  function legendEntries() {
    if (layer === flags) return data.flags.map((flag) => [flag.colour, `${flag.name}: ${flag.count.toLocaleString("en")}`]);
    const { ok, flagged, whose } = layer.distribution;
    const entries = [[OK, `ok ${whose}`, ok], [FLAGGED, `flagged ${whose}`, flagged]];
    return entries.filter(([, , counts]) => counts.some(Boolean));
  }

  function layOut() {
    if (!canvas.clientWidth) return; // as when printing
    const room = canvas.clientWidth - LEFT - GAP - PROFILE - 6;
    const tallest = Math.max(260, Math.min(560, innerHeight - 220));
    const scale = Math.min(room / columns, tallest / rows);
    frame.width = data.strip ? Math.min(Math.max(columns * scale, 160), room) : columns * scale;
    frame.height = data.strip ? Math.max(rows * scale, 160) : rows * scale;
    canvas.style.height = `${Math.ceil(TOP + frame.height + GAP + PROFILE + 2)}px`;
    moveTo(view.x, view.y);
    drawDistribution();
  }

  async function show(chosen) {
    await prepare(chosen);
    if (chosen.name !== byId("layer").value) return;
    layer = chosen;
    byId("description").textContent = layer.description;
    byId("scatter").textContent = layer.scatter ?? "";
    byId("readout").textContent = "";
    byId("legend").replaceChildren(...legendEntries().map(([colour, text]) => {
      const [item, swatch] = ["li", "span"].map((tag) => document.createElement(tag));
      Object.assign(swatch, { className: "swatch" }).style.background = colour;
      item.append(swatch, text);
      return item;
    }));
    byId("viewer").hidden = false;
    byId("viewer").dataset.map = layer.name;
    document.body.classList.add("scripted");
    layOut();
  }

  // Input

  const inFrame = (x, y) => x >= LEFT && x < LEFT + frame.width && y >= TOP && y < TOP + frame.height;

  function point(x, y) {
    const [column, row] = placeAt(x, y).map(Math.floor);
    byId("readout").textContent = inFrame(x, y) ? describe(Math.min(row, rows - 1), Math.min(column, columns - 1)) : "";
  }

  byId("layer").append(...layers.map((each) => new Option(each.title, each.name)));
  await prepare(flags);
  await show(layer);

  let held = null; // the place that is being dragged
  canvas.addEventListener("pointerdown", (event) => {
    held = placeAt(event.offsetX, event.offsetY);
    canvas.setPointerCapture(event.pointerId);
    point(event.offsetX, event.offsetY);
  });
  canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
    if (held) moveTo(held[0] - (x - LEFT) / scaleX(), held[1] - (y - TOP) / scaleY());
    point(x, y);
  });
  for (const end of ["pointerup", "pointercancel"]) canvas.addEventListener(end, () => (held = null));
  canvas.addEventListener("wheel", (event) => {
    const { offsetX: x, offsetY: y } = event;
    if (!inFrame(x, y) || (view.zoom === 1 && event.deltaY > 0)) return; // the page scrolls on
    event.preventDefault();
    zoomBy(2 ** -Math.max(-1, Math.min(1, event.deltaY / (event.deltaMode ? 6 : 200))), x, y);
    point(x, y);
  }, { passive: false });
  canvas.addEventListener("dblclick", (event) => zoomBy(2, event.offsetX, event.offsetY));
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    if ((!step && !factor) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    if (step) moveTo(view.x + (60 * step[0]) / scaleX(), view.y + (60 * step[1]) / scaleY());
    else zoomBy(factor);
    point(LEFT + frame.width / 2, TOP + frame.height / 2);
  });
  byId("zoom-in").addEventListener("click", () => zoomBy(2));
  byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
  byId("whole").addEventListener("click", () => zoomBy(0));
  byId("layer").addEventListener("change", (event) => show(layers[event.target.selectedIndex]));
  addEventListener("resize", layOut);
  for (const link of document.querySelectorAll("nav a")) {
    link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
  }
})();
