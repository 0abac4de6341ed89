// Draws a pane of plain shapes on a 2-D context. A view takes the pane's coordinates to the screen's.

function unpack(text, Kind = Float32Array) {
  const raw = atob(text);
  const bytes = new Uint8Array(raw.length);
  for (let k = 0; k < raw.length; k++) bytes[k] = raw.charCodeAt(k);
  return new Kind(bytes.buffer);
}

function trace(path, points, first, count) {
  path.moveTo(points[2 * first], points[2 * first + 1]);
  for (let k = first + 1; k < first + count; k++) path.lineTo(points[2 * k], points[2 * k + 1]);
  return path;
}

// Once for each pane that arrives: one path for each colour, so that a frame is few calls.
function prepare(pane, pictures, redraw) {
  const fills = [];
  for (const { points, corners, colours, opacity, tiled } of pane.patches) {
    const xy = unpack(points);
    const rgb = unpack(colours, Uint8Array);
    const paths = new Map();
    for (let k = 0; k < rgb.length / 3; k++) {
      const colour = `rgba(${rgb[3 * k]},${rgb[3 * k + 1]},${rgb[3 * k + 2]},${opacity})`;
      if (!paths.has(colour)) paths.set(colour, new Path2D());
      trace(paths.get(colour), xy, k * corners, corners).lineTo(xy[2 * k * corners], xy[2 * k * corners + 1]);
    }
    for (const [colour, path] of paths) fills.push({ colour, path, tiled });
  }
  const lines = pane.lines.map((line) => {
    const xy = unpack(line.points);
    const path = new Path2D();
    for (let k = 0; k < xy.length / 2; k += line.length) trace(path, xy, k, line.length);
    return { ...line, path };
  });
  const images = pane.images.map(({ source, box }) => {
    if (!pictures.has(source)) pictures.set(source, Object.assign(new Image(), { src: source, onload: redraw }));
    return { picture: pictures.get(source), box };
  });
  const dots = pane.dots.map((group) => ({ ...group, xy: unpack(group.points) }));
  const hovers = pane.hovers.map((own) => ({ ...own, xy: unpack(own.points), numbers: unpack(own.numbers) }));
  return { view: pane.view, sides: pane.sides, labels: pane.labels, fills, lines, images, dots, hovers };
}

function fitted([x0, y0, x1, y1], width, height, top = 0) {
  const scale = Math.min(width / (x1 - x0), height / (y1 - y0));
  return { scale, x: (width - scale * (x0 + x1)) / 2, y: top + (height - scale * (y0 + y1)) / 2 };
}

function symbol(pen, kind, x, y, r) {
  if (kind === "x") {
    for (const side of [-r, r]) { pen.moveTo(x - r, y - side); pen.lineTo(x + r, y + side); }
  } else if (kind.startsWith("circle") && r > 1.5) {
    pen.moveTo(x + r, y); pen.arc(x, y, r, 0, 2 * Math.PI);
  } else if (kind.startsWith("diamond")) {
    pen.moveTo(x + r, y); pen.lineTo(x, y + r); pen.lineTo(x - r, y); pen.lineTo(x, y - r); pen.lineTo(x + r, y);
  } else {
    pen.rect(x - r, y - r, 2 * r, 2 * r);
  }
}

function paintSymbols(pen, { symbol: kind, colour }) {
  pen.fillStyle = pen.strokeStyle = colour;
  pen.lineWidth = 1.5;
  if (kind === "x" || kind.endsWith("open")) pen.stroke();
  else pen.fill();
}

function write(pen, text, x, y, anchor, ink, boxed) {
  Object.assign(pen, { textAlign: anchor, textBaseline: "middle" });
  if (boxed) {
    const width = pen.measureText(text).width;
    pen.fillStyle = boxed;
    pen.fillRect(x - width * { left: 0, center: 0.5, right: 1 }[anchor] - 3, y - 9, width + 6, 18);
  }
  pen.fillStyle = ink;
  pen.fillText(text, x, y);
}

function paint(pen, pane, view, ink) {
  const { scale, x, y } = view;
  pen.save();
  pen.transform(scale, 0, 0, scale, x, y);
  for (const { picture, box } of pane.images) {
    pen.imageSmoothingEnabled = (scale * (box[2] - box[0])) / picture.width < 3;
    if (picture.width) pen.drawImage(picture, box[0], box[1], box[2] - box[0], box[3] - box[1]);
  }
  pen.lineWidth = 0.8 / scale;
  for (const { colour, path, tiled } of pane.fills) {
    pen.fillStyle = pen.strokeStyle = colour;
    pen.fill(path);
    if (tiled) pen.stroke(path);
  }
  for (const { colour, width, dashed, path } of pane.lines) {
    Object.assign(pen, { strokeStyle: colour ?? ink, lineWidth: width / scale, lineCap: colour ? "round" : "butt" });
    pen.setLineDash(dashed ? [5 / scale, 4 / scale] : []);
    pen.stroke(path);
  }
  pen.restore();
  for (const group of pane.dots) {
    const radius = Math.max(0.8, Math.min(6, group.radius * scale));
    pen.beginPath();
    for (let k = 0; k < group.xy.length; k += 2) {
      const u = x + scale * group.xy[k];
      const v = y + scale * group.xy[k + 1];
      if (u > 0 && v > 0 && u < pen.canvas.width && v < pen.canvas.height) symbol(pen, group.symbol, u, v, radius);
    }
    paintSymbols(pen, group);
  }
  for (const label of pane.labels) {
    const [colour, box] = label.boxed ? ["#000", "#fff"] : [ink];
    write(pen, label.text, x + scale * label.x, y + scale * label.y, label.anchor, colour, box);
  }
}

function paintLegend(pen, groups, width, y, ink) {
  const rows = [[]];
  const room = (group) => pen.measureText(group.name).width + 28;
  const sum = (row) => row.reduce((total, group) => total + room(group), 0);
  for (const group of groups) {
    if (sum(rows.at(-1)) + room(group) > width) rows.push([]);
    rows.at(-1).push(group);
  }
  rows.forEach((row, place) => {
    let x = (width - sum(row)) / 2;
    for (const group of row) {
      pen.beginPath();
      symbol(pen, group.symbol, x + 8, y + 17 * place, 4);
      paintSymbols(pen, group);
      write(pen, group.name, x + 17, y + 17 * place, "left", ink);
      x += room(group);
    }
  });
}

function roundLength(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return Number(([5, 2, 1].find((step) => step * power <= most * 1.001) * power).toPrecision(1));
}

// A bar for distances on the left, and on the right an arrow of a round size; both follow the zoom.
function paintScales(pen, { scale, arrow }, view, left, right, y) {
  const bars = [[scale, (right - left) / 5, "left"], ...(arrow ? [[arrow, 60, "right"]] : [])];
  for (const [{ size, unit }, most, side] of bars) {
    const shown = roundLength((most / view.scale) * size);
    const length = (shown / size) * view.scale;
    const x = side === "left" ? left + 10 : right - 10 - length;
    pen.beginPath();
    pen.moveTo(x, y); pen.lineTo(x + length, y);
    for (const dy of side === "right" ? [-4, 4] : []) { pen.moveTo(x + length, y); pen.lineTo(x + length - 7, y + dy); }
    for (const [strokeStyle, more] of [["#000", 3], ["#fff", 0]]) {
      Object.assign(pen, { strokeStyle, lineWidth: more + (side === "left" ? 4 : 2) }).stroke();
    }
    write(pen, `${shown} ${unit}`, side === "left" ? x + 3 : right - 13, y - 16, side, "#fff", "rgba(0,0,0,0.7)");
  }
}

// The nearest point's text, from a template in Plotly's form.
function hoverText(pane, [x, y], reach) {
  let best = null;
  for (const own of pane.hovers) {
    for (let k = 0; k < own.xy.length / 2; k++) {
      const distance = Math.hypot(own.xy[2 * k] - x, own.xy[2 * k + 1] - y);
      if (distance < reach) {
        reach = distance;
        best = { own, k };
      }
    }
  }
  if (!best) return "";
  const { own, k } = best;
  return own.template.replaceAll("<br>", "\n").replace(/%\{(x|y|customdata\[(\d+)\]):,?\.(\d+)f\}/g, (_, name, at, digits) => {
    const axis = "xy".indexOf(name);
    const value = at === undefined ? own.xy[2 * k + axis] / pane.sides[axis] : own.numbers[k * own.width + Number(at)];
    return value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  });
}
