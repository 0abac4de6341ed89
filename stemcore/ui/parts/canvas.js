// A picture to work on: pan, zoom, clicks, and marks that are drawn, moved, resized or typed.

// In pixels of the screen.
const TITLE = 24;
const LEGEND = 42;
const GRIP = 8;
const CLICK = 4;
const SHORTEST = 240;

const MOST_CORNERS = 12;
// Outside the component, so that they outlive a redraw or a visit to another page.
const memories = (window.stemcoreCanvases ??= new Map());
const canvases = new WeakMap();

const distance = (p, q) => Math.hypot(p[0] - q[0], p[1] - q[1]);

function distanceToSide(p, a, b) {
  const along = ((p[0] - a[0]) * (b[0] - a[0]) + (p[1] - a[1]) * (b[1] - a[1])) / (distance(a, b) ** 2 || 1);
  const share = Math.max(0, Math.min(1, along));
  return distance(p, [a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])]);
}

function corners({ shape, points }) {
  if (shape !== "rectangle") return points;
  const [[x0, y0], [x1, y1]] = points;
  return [[x0, y0], [x1, y0], [x1, y1], [x0, y1]];
}

// Drop the corner that matters least, until few enough are left to be moved by hand.
function simplified(points, tolerance) {
  points = points.slice();
  while (points.length > 3) {
    const misses = points.map((p, k) => distanceToSide(p, points.at(k - 1), points[(k + 1) % points.length]));
    const least = Math.min(...misses);
    if (least > tolerance && points.length <= MOST_CORNERS) break;
    points.splice(misses.indexOf(least), 1);
  }
  return points;
}

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// How far all that holds an element has been scrolled down.
function scrolledAbove(node) {
  let total = 0;
  for (; node; node = node.parentNode ?? node.host) total += node.scrollTop ?? 0;
  return total;
}

class Canvas {
  constructor(parent) {
    this.root = element(parent, "div");
    this.bar = element(this.root, "div", { className: "bar" });
    const hint = element(this.root, "div", { className: "hint" });
    this.hint = element(hint, "span");
    this.typed = element(hint, "input", { ariaLabel: "Coordinates", onkeydown: (event) => this.type(event) });
    this.remove = element(hint, "button", { textContent: "Delete mark", onclick: () => this.send(this.chosen, []) });
    const stage = element(this.root, "div", { className: "stage" });
    this.surface = element(stage, "canvas", { role: "img" });
    this.tip = element(stage, "div", { className: "tip", hidden: true });
    this.message = element(stage, "div", { className: "message", hidden: true, role: "status" });
    this.pictures = new Map();
    Object.assign(this.surface, {
      canvas: this,
      onpointerdown: (event) => this.press(event),
      onpointermove: (event) => this.move(event),
      onpointerup: (event) => this.release(event),
      onpointercancel: () => { this.drag = null; this.redraw(); },
      onpointerleave: () => { this.tip.hidden = true; },
      ondblclick: () => this.tool.shape === "pan" && this.zoom(null),
      oncontextmenu: (event) => event.preventDefault(),
    });
    this.surface.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    this.resized = () => this.redraw();
    this.observer = new ResizeObserver(this.resized);
    this.observer.observe(this.root);
    window.addEventListener("resize", this.resized);
  }

  close() {
    this.observer.disconnect();
    window.removeEventListener("resize", this.resized);
  }

  update(data, setStateValue) {
    if (!memories.has(data.id)) memories.set(data.id, { zoom: null, tool: data.tools[0].name, events: [] });
    const isNew = data.revision !== this.data?.revision;
    const names = data.tools.map((tool) => tool.name).join();
    Object.assign(this, { data, setStateValue, memory: memories.get(data.id) });
    this.memory.events = this.memory.events.filter((event) => event.id > data.done);
    if (isNew) {
      const wanted = new Set(data.pane.images.map((image) => image.source));
      for (const source of this.pictures.keys()) if (!wanted.has(source)) this.pictures.delete(source);
      [this.pane, this.key] = [data.pane, data.key].map((pane) => pane && prepare(pane, this.pictures, this.resized));
    }
    if (names !== this.names) this.buildBar(names);
    this.surface.ariaLabel = data.title;
    if (!this.memory.events.length) this.marks = data.marks.map((mark) => ({ ...mark }));
    this.refusal = data.refusal;
    this.describe();
    this.draw();
  }

  buildBar(names) {
    this.names = names;
    this.bar.replaceChildren();
    this.buttons = this.data.tools.map(({ name }) =>
      element(this.bar, "button", { textContent: name, onclick: () => this.choose(name) }));
    const views = [["+", "Zoom in", 1.6], ["−", "Zoom out", 1 / 1.6], ["Fit", "Show all", null]];
    for (const [textContent, ariaLabel, factor] of views) {
      const className = textContent === "+" ? "view" : "";
      element(this.bar, "button", { textContent, ariaLabel, className, onclick: () => this.zoom(factor) });
    }
    const title = "Download just what is in view, as a PNG";
    element(this.bar, "button", { textContent: "Save view", title, onclick: () => this.save() });
  }

  get tool() {
    return this.data.tools.find((tool) => tool.name === this.memory.tool) ?? this.data.tools[0];
  }

  get cursor() {
    return this.tool.shape === "pan" ? "grab" : "crosshair";
  }

  // The mark that the box of numbers is about: the one last touched, or else the tool's latest.
  get chosen() {
    const own = (this.marks ?? []).filter((mark) => this.tool.shape === "pan" || mark.tool === this.tool.name);
    return own.find((mark) => mark.title === this.memory.touched) ?? (this.tool.shape === "pan" ? null : own.at(-1));
  }

  choose(name) {
    Object.assign(this.memory, { tool: name, touched: null });
    this.refusal = "";
    this.describe();
    this.redraw();
  }

  describe() {
    const { tool, chosen } = this;
    const isBusy = this.memory.events.length > 0;
    this.buttons.forEach((button) => { button.ariaPressed = String(button.textContent === tool.name); });
    this.hint.textContent = tool.hint;
    this.typed.hidden = !chosen && ["pan", "click", "loop"].includes(tool.shape);
    this.typed.placeholder = tool.shape === "polygon" ? "x,y, x,y, x,y…" : "x0,y0,x1,y1";
    if (!this.typed.matches(":focus")) this.typed.value = chosen?.text ?? "";
    this.remove.hidden = !chosen?.text;
    this.message.textContent = isBusy ? "Working…" : this.refusal;
    this.message.hidden = !this.message.textContent;
    this.message.classList.toggle("refused", !isBusy);
    this.surface.style.cursor = this.cursor;
    this.surface.ariaBusy = String(isBusy);
  }

  // Every event is sent again until the server has done it, so quick clicks are not lost.
  send(mark, points, typed = null) {
    const id = Math.max(Date.now(), (this.memory.events.at(-1)?.id ?? this.data.done) + 1);
    const event = { id, tool: mark.tool, place: mark.place ?? null, points, typed, reach: GRIP / this.view.scale };
    this.memory.events.push(event);
    this.setStateValue("events", this.memory.events.slice());
    this.describe();
  }

  type(event) {
    if (event.key !== "Enter") return;
    this.typed.blur();
    this.send(this.chosen ?? { tool: this.tool.name }, [], this.typed.value);
  }

  place(event) {
    const box = this.surface.getBoundingClientRect();
    return [event.clientX - box.x, event.clientY - box.y];
  }

  toImage([u, v]) {
    return [(u - this.view.x) / this.view.scale, (v - this.view.y) / this.view.scale];
  }

  toScreen([x, y]) {
    return [this.view.x + this.view.scale * x, this.view.y + this.view.scale * y];
  }

  // A zoom is the point in the middle and the width in view, so it holds when the window changes.
  zoom(factor, about = this.middle) {
    if (factor) {
      const scale = Math.max(this.whole.scale, Math.min(80, this.view.scale * factor));
      const [x, y] = this.toImage(about);
      const centre = [x + (this.middle[0] - about[0]) / scale, y + (this.middle[1] - about[1]) / scale];
      this.memory.zoom = scale > this.whole.scale ? { centre, span: this.width / scale } : null;
    } else {
      this.memory.zoom = null;
    }
    this.draw();
  }

  wheel(event) {
    // Turned outwards on the whole picture, the wheel scrolls the page.
    if (event.deltaY > 0 && !this.memory.zoom) return;
    event.preventDefault();
    this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), this.place(event));
  }

  grip(at) {
    for (const mark of this.marks.slice().reverse()) {
      const outline = corners(mark).map((point) => this.toScreen(point));
      const isPanning = this.tool.shape === "pan";
      const corner = outline.findIndex((point) => distance(point, at) < GRIP);
      if (corner >= 0 && (isPanning || mark.tool === this.tool.name)) return { mark, corner };
      if (isPanning && outline.some((point, k) => distanceToSide(at, point, outline.at(k - 1)) < GRIP / 2)) return { mark };
    }
    return null;
  }

  press(event) {
    const at = this.place(event);
    const start = this.toImage(at);
    const isPanning = event.button > 0 || event.shiftKey;
    if (at[1] < TITLE || at[1] > TITLE + this.height) return;
    this.surface.setPointerCapture(event.pointerId);
    const held = isPanning ? null : this.grip(at);
    if (held) {
      this.memory.touched = held.mark.title;
      this.drag = { ...held, before: corners(held.mark) };
    } else if (isPanning || ["pan", "click"].includes(this.tool.shape)) {
      this.drag = { centre: this.toImage(this.middle), isClick: !isPanning && this.tool.shape === "click" };
    } else {
      this.drag = { mark: { tool: this.tool.name, shape: this.tool.shape, points: [start] }, isNew: true };
    }
    Object.assign(this.drag, { at, start, moved: false });
    this.tip.hidden = true;
    this.refusal = "";
    this.describe();
  }

  move(event) {
    const at = this.place(event);
    const now = this.toImage(at);
    const { drag } = this;
    if (!drag) return this.hover(at, now);
    drag.moved ||= distance(at, drag.at) > CLICK;
    if (!drag.moved) return;
    const { mark, start, before, corner } = drag;
    if (!mark) {
      const centre = drag.centre.map((value, k) => value - (at[k] - drag.at[k]) / this.view.scale);
      this.memory.zoom = { centre, span: this.width / this.view.scale };
    } else if (drag.isNew) {
      mark.points = ["line", "rectangle"].includes(mark.shape) ? [start, now] : [...mark.points, now];
    } else if (corner === undefined) {
      const shifted = before.map(([x, y]) => [x + now[0] - start[0], y + now[1] - start[1]]);
      mark.points = mark.shape === "rectangle" ? [shifted[0], shifted[2]] : shifted;
    } else {
      mark.points = mark.shape === "rectangle" ? [before[(corner + 2) % 4], now] : before.with(corner, now);
    }
    this.redraw();
  }

  release(event) {
    const { drag } = this;
    if (!drag) return;
    this.move(event);
    this.drag = null;
    const { mark } = drag;
    if (!drag.moved && (drag.isClick || mark?.shape === "loop")) {
      this.send({ tool: this.tool.name }, [drag.start]);
    } else if (mark && drag.moved) {
      if (drag.isNew && mark.shape === "polygon") mark.points = simplified(mark.points, CLICK / this.view.scale);
      if (drag.isNew) {
        this.memory.touched = null;
        this.marks = [...this.marks, mark];
      }
      this.send(mark, mark.points);
    }
    this.describe();
    this.redraw();
  }

  hover(at, point) {
    this.tip.textContent = hoverText(this.pane, point, Math.max(this.data.reach, GRIP / this.view.scale));
    this.tip.hidden = !this.tip.textContent || at[1] > TITLE + this.height;
    const left = at[0] > this.width / 2 ? at[0] - 14 - this.tip.offsetWidth : at[0] + 14;
    Object.assign(this.tip.style, { left: `${left}px`, top: `${at[1] + 14}px` });
    const held = this.grip(at);
    this.surface.style.cursor = held ? "move" : this.cursor;
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => this.draw());
  }

  // The picture and its key fit into the window as it is on arrival.
  layOut() {
    const [x0, y0, x1, y1] = this.pane.view;
    const scrolled = scrolledAbove(this.root);
    this.width = this.root.clientWidth;
    const legend = this.pane.dots.length ? LEGEND : 0;
    const [, , , keyHeight] = this.key?.view ?? [];
    this.foot = keyHeight ?? legend;
    const room = window.innerHeight - (this.surface.getBoundingClientRect().y + scrolled) - TITLE - this.foot - 6;
    this.height = Math.round(Math.max(SHORTEST, Math.min((this.width * (y1 - y0)) / (x1 - x0), room)));
    this.middle = [this.width / 2, TITLE + this.height / 2];
    this.view = this.whole = fitted(this.pane.view, this.width, this.height, TITLE);
    if (this.memory.zoom) {
      const { centre, span } = this.memory.zoom;
      const scale = this.width / span;
      this.view = { scale, x: this.middle[0] - scale * centre[0], y: this.middle[1] - scale * centre[1] };
    }
  }

  draw() {
    this.frame = null;
    if (!this.data || !this.root.clientWidth) return;
    this.layOut();
    this.surface.style.height = `${TITLE + this.height + this.foot}px`;
    this.render(this.surface, window.devicePixelRatio, getComputedStyle(this.hint).color, true);
    this.surface.dataset.drawn = this.data.revision;
  }

  render(surface, ratio, ink, isLive) {
    const { width, height, view } = this;
    const pen = surface.getContext("2d");
    Object.assign(surface, { width: ratio * width, height: ratio * (TITLE + height + this.foot) });
    pen.scale(ratio, ratio);
    if (!isLive) Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, surface.width, surface.height);
    pen.font = `13px ${getComputedStyle(this.hint).fontFamily}`;
    write(pen, this.data.title, width / 2, TITLE / 2, "center", ink);
    if (this.key) paint(pen, this.key, fitted(this.key.view, width, this.foot, TITLE + height), ink);
    else paintLegend(pen, this.pane.dots, width, TITLE + height + 14, ink);
    pen.beginPath();
    pen.rect(0, TITLE, width, height);
    pen.clip();
    paint(pen, this.pane, view, ink);
    for (const mark of [...this.marks, ...(this.drag?.isNew ? [this.drag.mark] : [])]) this.paintMark(pen, mark, isLive);
    const [left] = this.toScreen(this.pane.view);
    const [right, bottom] = this.toScreen(this.pane.view.slice(2));
    paintScales(pen, this.data, view, Math.max(left, 0), Math.min(right, width), Math.min(bottom, TITLE + height) - 12);
  }

  paintMark(pen, mark, isLive) {
    if (mark.points.length < 2) return;
    const outline = corners(mark).map((point) => this.toScreen(point));
    const path = new Path2D();
    outline.forEach((point) => path.lineTo(...point));
    path.closePath();
    if (mark.reach) {
      Object.assign(pen, { strokeStyle: "rgba(240,228,66,0.25)", lineWidth: 2 * mark.reach * this.view.scale });
      pen.stroke(new Path2D(`M${outline[0]}L${outline[1]}`));
    }
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 3.5 }).stroke(path);
    Object.assign(pen, { strokeStyle: "#F0E442", lineWidth: 1.5 }).stroke(path);
    for (const [u, v] of isLive && mark.title ? outline : []) {
      Object.assign(pen, { fillStyle: mark === this.chosen ? "#F0E442" : "#fff", strokeStyle: "#000", lineWidth: 1 });
      pen.fillRect(u - 3, v - 3, 6, 6);
      pen.strokeRect(u - 3, v - 3, 6, 6);
    }
    if (mark.title) write(pen, mark.title, outline[0][0] + 10, outline[0][1] + 14, "left", "#000", "#fff");
  }

  save() {
    const surface = document.createElement("canvas");
    this.render(surface, 3, "#000", false);
    const link = Object.assign(document.createElement("a"), { download: `${this.data.name}_view.png` });
    surface.toBlob((blob) => Object.assign(link, { href: URL.createObjectURL(blob) }).click());
  }
}

export default function ({ data, parentElement, setStateValue }) {
  if (!canvases.has(parentElement)) canvases.set(parentElement, new Canvas(parentElement));
  const canvas = canvases.get(parentElement);
  canvas.marks ??= data.marks;
  canvas.update(data, setStateValue);
  return () => {
    canvas.close();
    canvas.root.remove();
    canvases.delete(parentElement);
  };
}
