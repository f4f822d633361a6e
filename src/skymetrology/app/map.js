// Draws the shapes that layers.py makes, and reports what the user draws. Labels are always set as text.
const MOST_NAMED = 80; // collectors; the names of more would hide the field

window.sky = {
  groups: {},
  corners: [],
  mode: null,

  start(id, bounds, collectors) {
    const map = (this.map = getElement(id).map);
    for (const type of ["mousemove", "move", "zoom", "mouseover", "mouseout", "layeradd", "layerremove"]) {
      // The wrapper would pass each of these on to Vue.
      map._events[type] = map._events[type].filter((listener) => listener.ctx);
    }
    L.control.scale({ imperial: false }).addTo(map);
    map.attributionControl.setPrefix(false);
    this.renderers = {};
    ["mirrors", "limits", "routes", "troubles", "moment", "sketch"].forEach((name, order) => {
      map.createPane(name).style.zIndex = 410 + order;
      this.renderers[name] = L.canvas({ pane: name }); // so that the slider redraws no mirror
    });
    const element = map.getContainer();
    element.addEventListener("pointerdown", (event) => this.press(event));
    element.addEventListener("pointermove", (event) => this.move(event));
    window.addEventListener("pointerup", (event) => this.release(event));
    window.addEventListener("keydown", (event) => {
      if (this.mode && event.key === "Escape") this.finish([]);
      if (this.mode === "fence" && event.key === "Enter") this.finish(this.corners);
    });
    map.on("click", (event) => this.click(event));
    map.on("moveend", () => this.arrangeLabels());
    for (const type of ["pointerdown", "wheel", "keydown"]) {
      element.addEventListener(type, () => (this.fitted = null), { capture: true, passive: true });
    }
    new ResizeObserver(() => {
      map.invalidateSize({ animate: false });
      if (this.fitted) this.fit(this.fitted);
    }).observe(element);
    this.collectors = collectors;
    this.fit(bounds);
  },

  // The bounds stay in view as the map's size changes, until the user takes hold of it.
  fit(bounds) {
    this.fitted = bounds;
    this.map.invalidateSize({ animate: false });
    this.map.fitBounds(bounds, { padding: [50, 50], animate: false });
  },

  // Hides each label that would cover a home or a more important label.
  arrangeLabels() {
    this.nameCollectors();
    const taken = [...document.querySelectorAll(".home")].map((home) => home.getBoundingClientRect());
    const covers = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const layers = ["troubles", "limits", "moment", "collectors"].flatMap((name) => this.groups[name]?.getLayers() ?? []);
    const labels = layers.map((layer) => (layer.getTooltip() ?? layer).getElement?.());
    for (const label of labels.filter((element) => element?.matches(".leaflet-tooltip"))) {
      const box = label.getBoundingClientRect();
      const isFree = !taken.some((other) => covers(box, other));
      label.style.visibility = isFree ? "" : "hidden";
      if (isFree) taken.push(box);
    }
  },

  nameCollectors() {
    const view = this.map.getBounds();
    const inView = this.collectors.filter(([, place]) => view.contains(place));
    const options = { permanent: true, direction: "center", className: "collector" };
    const named = inView.length <= MOST_NAMED ? inView : [];
    const labels = named.map(([name, place]) => L.tooltip(options).setLatLng(place).setContent(this.text(name)));
    this.groups.collectors?.remove();
    this.groups.collectors = L.layerGroup(labels).addTo(this.map);
  },

  text: (textContent) => Object.assign(document.createElement("span"), { textContent }),

  draw(name, shapes) {
    this.groups[name]?.remove();
    this.groups[name] = L.layerGroup(shapes.map((shape) => this.layer(name, shape))).addTo(this.map);
    if (name !== "sketch") this.arrangeLabels();
  },

  layer(name, { kind, places, style, label, home, reveal }) {
    const options =
      kind === "marker"
        ? { icon: L.divIcon({ className: "home", html: `H${home + 1}`, iconSize: [28, 28] }) }
        : { renderer: this.renderers[name], interactive: false };
    const layer = L[kind](places, { ...style, ...options });
    if (label) {
      const beside = kind === "circleMarker" ? style.radius + 2 : 10;
      layer.bindTooltip(this.text(label), { permanent: true, direction: "right", offset: [beside, 0] });
    }
    layer.on("dragend", () => emitEvent("home", { index: home, place: this.pair(layer.getLatLng()) }));
    if (reveal) this.map.panInside(places, { padding: [80, 80], animate: false });
    return layer;
  },

  background(kind, address, ...options) {
    this.groups[address]?.remove();
    if (kind) this.groups[address] = L[kind](address, ...options).addTo(this.map);
  },

  // "lasso" and "obstacle" are dragged; "fence" and "home" are clicked.
  tool(mode) {
    [this.mode, this.corners, this.isDragging] = [mode, [], false];
    const element = this.map.getContainer();
    this.map.dragging[this.isDragged() ? "disable" : "enable"]();
    this.map.doubleClickZoom[mode ? "disable" : "enable"]();
    element.style.cursor = mode ? "crosshair" : "";
    element.style.touchAction = "none";
    element.dataset.tool = mode ?? "";
    this.draw("sketch", []);
  },

  isDragged() {
    return this.mode === "lasso" || this.mode === "obstacle";
  },

  pair: ({ lat, lng }) => [lat, lng],

  press(event) {
    if (!this.isDragged() || event.target.closest(".leaflet-control")) return;
    [this.corners, this.isDragging] = [[this.pair(this.map.mouseEventToLatLng(event))], true];
  },

  move(event) {
    if (!this.corners.length) return;
    const here = this.pair(this.map.mouseEventToLatLng(event));
    const style = { color: "#c62828", weight: 2, dashArray: "5 5", fillOpacity: 0.08 };
    if (this.mode === "lasso") this.corners.push(here);
    const shape =
      this.mode === "obstacle"
        ? { kind: "circle", places: this.corners[0], style: { ...style, radius: this.map.distance(this.corners[0], here) } }
        : { kind: "polygon", places: [...this.corners, here], style };
    this.draw("sketch", [shape]);
  },

  release(event) {
    if (!this.isDragging) return;
    this.endedAt = Date.now(); // the click that follows is not meant for a mirror
    this.finish([...this.corners, this.pair(this.map.mouseEventToLatLng(event))]);
  },

  click({ latlng, containerPoint }) {
    const isAt = (corner) => corner && this.map.latLngToContainerPoint(corner).distanceTo(containerPoint) < 10;
    if (this.mode === "home") this.finish([this.pair(latlng)]);
    else if (this.mode === "fence" && (isAt(this.corners[0]) || isAt(this.corners.at(-1)))) this.finish(this.corners);
    else if (this.mode === "fence") this.corners.push(this.pair(latlng));
    else if (!this.mode && !(Date.now() - this.endedAt < 300)) emitEvent("picked", { place: this.pair(latlng) });
  },

  finish(places) {
    emitEvent("drawn", { places });
    this.tool(null);
  },
};
