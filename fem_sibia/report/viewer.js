(async () => {
  const {shape, origin, spacing, focus, levels, layers} =
    JSON.parse(document.getElementById("volumes").textContent);
  const root = document.getElementById("viewer"), series = document.getElementById("series");
  const switches = [...root.querySelectorAll(".switches input")];
  const form = root.querySelector("form"), controls = form.elements;
  const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
  const voxel = (value, axis) => clamp(Math.round(value), 0, shape[axis] - 1);
  const start = focus.map((mm, axis) => voxel((mm - origin[axis]) / spacing, axis));
  const cross = [...start], centre = [...start];
  const mm = (index, axis) => origin[axis] + spacing * index;
  const PLANES = {Axial: [0, 1, 2], Coronal: [0, 2, 1], Sagittal: [1, 2, 0]};  // across, up, out
  const SHARP = 2;  // pixels of a canvas to a unit of drawing
  const CHEQUER = Math.round(Math.max(...shape) / 8);

  async function voxels({data, size: [nx, ny, nz]}) {
    const image = new Image();
    await new Promise((loaded, failed) => Object.assign(image, {onload: loaded, onerror: failed, src: data}));
    const sheet = Object.assign(document.createElement("canvas"), {width: image.width, height: image.height});
    const pen = sheet.getContext("2d", {willReadFrequently: true});
    pen.drawImage(image, 0, 0);
    const pixels = pen.getImageData(0, 0, image.width, image.height).data;
    const out = new Uint8Array(nx * ny * nz), columns = image.width / nx;
    for (let z = 0, n = 0; z < nz; z++)
      for (let y = 0; y < ny; y++) {
        const row = (Math.floor(z / columns) * ny + y) * image.width + (z % columns) * nx;
        for (let x = 0; x < nx; x++) out[n++] = pixels[4 * (row + x)];
      }
    return out;
  }

  // A layer's values in a plane, row by row, with a rim of zeros that closes every outline.
  function slice({values, start, size}, [across, up, out], level) {
    const width = shape[across] + 2, plane = new Uint8Array(width * (shape[up] + 2));
    const strides = [1, size[0], size[0] * size[1]], depth = level - start[out];
    if (depth >= 0 && depth < size[out])
      for (let j = 0; j < size[up]; j++) {
        const from = depth * strides[out] + j * strides[up];
        const to = (start[up] + j + 1) * width + start[across] + 1;
        for (let i = 0; i < size[across]; i++) plane[to + i] = values[from + i * strides[across]];
      }
    return plane;
  }

  function valueAtCross(layer) {
    return slice(layer, PLANES.Axial, cross[2])[(cross[1] + 1) * (shape[0] + 2) + cross[0] + 1];
  }

  // Marching squares. Edge 2n leads from pixel n to the next, and 2n + 1 to the next row.
  function loops(plane, width) {
    const next = new Map();
    for (let n = 0; n < plane.length - width - 1; n++) {
      const code = plane[n] >> 7 | plane[n + 1] >> 7 << 1
        | plane[n + width + 1] >> 7 << 2 | plane[n + width] >> 7 << 3;
      if (code === 0 || code === 15) continue;
      const edges = [2 * n, 2 * n + 3, 2 * (n + width), 2 * n + 1], inside = k => code >> k % 4 & 1;
      for (let k = 0; k < 4; k++)
        if (inside(k) && !inside(k + 1)) {
          let end = k + 1;
          while (!inside(end + 1)) end++;
          next.set(edges[k], edges[end % 4]);
        }
    }
    const found = [];
    for (let edge of next.keys()) {
      const points = [];
      while (next.has(edge)) {
        const n = edge >> 1, down = edge & 1, after = next.get(edge);
        const t = (127.5 - plane[n]) / (plane[n + (down ? width : 1)] - plane[n]);
        points.push([n % width - 1 + (down ? 0 : t), Math.floor(n / width) - 1 + (down ? t : 0)]);
        next.delete(edge);
        edge = after;
      }
      found.push(points);
    }
    return found;
  }

  const shown = kind => layers.filter((layer, n) => layer.kind === kind && n && switches[n - 1].checked);

  // The scans and the heat, a pixel to a voxel.
  function picture(axes, level) {
    const width = shape[axes[0]] + 2, grey = slice(layers[0], axes, level);
    for (const layer of shown("scan"))
      slice(layer, axes, level).forEach((value, n) => {
        const square = (Math.floor(n % width / CHEQUER) + Math.floor(n / width / CHEQUER)) % 2;
        grey[n] += (controls.chequer.checked ? square : 1 + +controls.blend.value) * (value - grey[n]);
      });
    const image = new ImageData(width, grey.length / width), rgba = image.data;
    const gain = 2 ** controls.contrast.value, middle = 128 - 110 * controls.brightness.value;
    grey.forEach((value, n) => {
      // What is outside the brain stays black.
      const lit = Math.min(128 + gain * (value - middle), value * 8 * gain);
      rgba[4 * n] = rgba[4 * n + 1] = rgba[4 * n + 2] = lit;
      rgba[4 * n + 3] = 255;
    });
    for (const {ramp, ...layer} of shown("heat"))
      slice(layer, axes, level).forEach((value, n) => {
        if (value < 2) return;
        const at = value / 256 * (ramp.length - 1), low = ramp[Math.floor(at)], high = ramp[Math.ceil(at)];
        for (let k = 0, p = 4 * n; k < 3; k++, p++)
          rgba[p] += Math.min(value / 100, 0.7) * (low[k] + at % 1 * (high[k] - low[k]) - rgba[p]);
      });
    const sheet = Object.assign(document.createElement("canvas"), {width, height: image.height});
    sheet.getContext("2d").putImageData(image, 0, 0);
    return sheet;
  }

  // Where a voxel is drawn: at offset + scale × index, along each side of the view.
  function placement({axes: [across, up], side, whole}) {
    const unit = side / (Math.max(...shape) * 1.04) * (whole ? 1 : 2 ** controls.zoom.value);
    const middle = axis => {
      const half = (shape[axis] - 1) / 2, slack = Math.max(half - side / 2 / unit, 0);
      return clamp(centre[axis], half - slack, half + slack);
    };
    const scale = [across === 0 && controls.mirror.checked ? -unit : unit, -unit];
    return {unit, scale, offset: [across, up].map((axis, k) => side / 2 - scale[k] * middle(axis))};
  }

  function outline(pen, {axes, whole}, level, place) {
    const lines = shown("outline").reverse()
      .sort((a, b) => a.order.map((x, k) => x - b.order[k]).find(Boolean) ?? 0);
    const paths = lines.map(layer => {
      const path = new Path2D();
      for (const loop of loops(slice(layer, axes, level), shape[axes[0]] + 2)) {
        loop.forEach((point, n) => path[n ? "lineTo" : "moveTo"](...place(point)));
        path.closePath();
      }
      return path;
    });
    for (const rim of [true, false])
      lines.forEach(({colour, width, dashed}, n) => {
        pen.lineWidth = width * (whole ? 0.8 : 1) + 1.6 * rim;
        pen.strokeStyle = rim ? "#000000a0" : `rgb(${colour})`;
        pen.setLineDash(dashed ? [7, 6] : []);
        pen.stroke(paths[n]);
      });
  }

  function annotate(pen, {name, axes: [across, , out], side, whole}, level, {unit, scale}) {
    const write = (words, x, y, textAlign) => {
      Object.assign(pen, {textAlign, lineWidth: 3, strokeStyle: "#000", fillStyle: "#fff"});
      pen.strokeText(words, x, y);
      pen.fillText(words, x, y);
    };
    pen.setLineDash([]);
    pen.font = "14px sans-serif";
    write(`${whole ? "" : name + ", "}${"xyz"[out]} = ${Math.round(mm(level, out))} mm`, 5, 16, "left");
    const length = [50, 20, 10, 5, 2].find(x => x / spacing * unit < side / 4) ?? 1;
    const bar = length / spacing * unit;
    write(`${length} mm`, side - 8, side - 16, "right");
    pen.strokeRect(side - 8 - bar, side - 11, bar, 3);
    pen.fillRect(side - 8 - bar, side - 11, bar, 3);
    pen.font = "bold 16px sans-serif";
    const ends = ["LP"[across], "RA"[across]];
    if (scale[0] < 0) ends.reverse();
    write(ends[0], 4, side / 2, "left");
    write(ends[1], side - 4, side / 2, "right");
  }

  function paint(view, level) {
    const {canvas, axes, side} = view, pen = canvas.getContext("2d"), at = placement(view);
    const place = point => point.map((index, k) => at.offset[k] + at.scale[k] * index);
    pen.setTransform(SHARP, 0, 0, SHARP, 0, 0);
    Object.assign(pen, {fillStyle: "#000", lineJoin: "round"});
    pen.fillRect(0, 0, side, side);
    pen.save();
    pen.transform(at.scale[0], 0, 0, at.scale[1], ...at.offset);
    pen.drawImage(picture(axes, level), -1.5, -1.5);
    pen.restore();
    if (!view.whole) {
      const [x, y] = place([cross[axes[0]], cross[axes[1]]]), gap = 8;
      pen.fillStyle = "#ffffff60";
      for (const from of [-gap - side, gap]) {
        pen.fillRect(x - 0.5, y + from, 1, side);
        pen.fillRect(x + from, y - 0.5, side, 1);
      }
    }
    outline(pen, view, level, place);
    annotate(pen, view, level, at);
  }

  function drawPlanes() {
    for (const view of views) paint(view, view.slider.value = cross[view.axes[2]]);
    const parts = [`(${cross.map((index, axis) => mm(index, axis).toFixed(1)).join(", ")}) mm in scanner RAS`];
    const around = shown("outline").filter(layer => valueAtCross(layer) >= 128);
    if (around.length) parts.push(`in ${around.map(layer => layer.name).join(", ")}`);
    for (const layer of layers.filter(layer => layer.kind === "heat")) {
      const value = valueAtCross(layer) / 255 * layer.top;
      parts.push(`${layer.name}: ${value.toFixed(layer.top > 30 ? 0 : layer.top > 3 ? 1 : 2)} ${layer.unit}`.trim());
    }
    root.querySelector("output").textContent = parts.join(" · ");
  }

  function drawSeries() {
    stills.forEach((view, n) => paint(view, levels[n]));
    series?.querySelector(".legend").replaceChildren(...switches.filter(box => box.checked).map(box => {
      const entry = document.createElement("span");
      entry.append(...[...box.parentNode.childNodes].slice(1).map(node => node.cloneNode(true)));
      return entry;
    }));
  }

  const due = new Set();
  function later(...jobs) {
    if (!due.size) requestAnimationFrame(() => { due.forEach(job => job()); due.clear(); });
    jobs.forEach(job => due.add(job));
  }

  // A zoomed view follows a cross that would leave it.
  function move(changes) {
    const reach = 0.45 * views[0].side / placement(views[0]).unit;
    for (const [axis, index] of changes) {
      cross[axis] = voxel(index, axis);
      centre[axis] = clamp(centre[axis], cross[axis] - reach, cross[axis] + reach);
    }
    later(drawPlanes);
  }

  function zoom(to) {
    controls.zoom.value = to;
    centre.splice(0, 3, ...cross);
    later(drawPlanes);
  }

  function listen(view) {
    const {canvas, slider, axes: [across, up, out]} = view, step = by => move([[out, cross[out] + by]]);
    Object.assign(slider, {min: 0, max: shape[out] - 1, oninput: () => move([[out, +slider.value]])});
    canvas.addEventListener("wheel", event => {
      if (event.ctrlKey) zoom(+controls.zoom.value - clamp(event.deltaY / 100, -0.25, 0.25));
      else if (document.activeElement === canvas) step(-Math.sign(event.deltaY));
      else return;  // the page scrolls
      event.preventDefault();
    }, {passive: false});
    canvas.onkeydown = event => {
      const by = {ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10}[event.key];
      if (event.key === "Escape") canvas.blur();
      if (by) step(by), event.preventDefault();
    };
    canvas.onpointerleave = () => canvas.blur();
    canvas.onpointerdown = canvas.onpointermove = event => {
      if (event.buttons !== 1) return;
      const {scale, offset} = placement(view), units = view.side / canvas.clientWidth;
      const index = [event.offsetX, event.offsetY].map((x, k) => (x * units - offset[k]) / scale[k]);
      move([[across, index[0]], [up, index[1]]]);
    };
  }

  const sized = (canvas, side) =>
    ({canvas: Object.assign(canvas, {width: SHARP * side, height: SHARP * side}), side});
  const views = Object.entries(PLANES).map(([name, axes], n) => {
    const [canvas, slider] = root.querySelectorAll("figure")[n].children;
    return {name, axes, slider, ...sized(canvas, 440)};
  });
  const stills = [...series?.querySelectorAll("canvas") ?? []]
    .map(canvas => ({axes: PLANES.Axial, whole: true, ...sized(canvas, 260)}));
  for (const layer of layers) layer.values = await voxels(layer);
  views.forEach(listen);
  root.onchange = () => later(drawPlanes, drawSeries);
  form.oninput = event => event.target === controls.zoom ? zoom(controls.zoom.value) : later(drawPlanes);
  form.onreset = () => { move(start.entries()); later(drawSeries); };
  drawPlanes();
  drawSeries();
  root.dataset.ready = "yes";
})();
