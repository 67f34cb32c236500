(async () => {
  const {shape, origin, spacing, focus, heat, layers} =
    JSON.parse(document.getElementById("volumes").textContent);
  const root = document.getElementById("viewer");
  const switches = [...root.querySelectorAll(".switches input")];
  const [nx, ny, nz] = shape, strides = [1, nx, nx * ny];
  const clamp = (value, axis) => Math.max(0, Math.min(shape[axis] - 1, Math.round(value)));
  const cross = focus.map((mm, axis) => clamp((mm - origin[axis]) / spacing, axis));
  const zoom = Math.max(2, Math.ceil(420 / Math.max(...shape)));

  async function voxels(url) {
    const image = new Image();
    await new Promise((loaded, failed) => Object.assign(image, {onload: loaded, onerror: failed, src: url}));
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

  // A plane's pixels, interpolated, with its second axis upwards.
  function slice(values, {axes: [across, up, out], canvas: {width, height}}) {
    const plane = new Float32Array(width * height), a = strides[across], b = strides[up];
    for (let j = 0, n = 0; j < height; j++) {
      const v = (height - 1 - j) / zoom, t = v % 1;
      const row = cross[out] * strides[out] + Math.floor(v) * b;
      for (let i = 0; i < width; i++) {
        const s = i / zoom % 1, p = row + Math.floor(i / zoom) * a;
        plane[n++] = (1 - t) * ((1 - s) * values[p] + s * values[p + a])
          + t * ((1 - s) * values[p + b] + s * values[p + a + b]);
      }
    }
    return plane;
  }

  const painters = {
    scan(plane, blend) {
      plane.forEach((value, n) => blend(n, [value, value, value], 1));
    },
    heat(plane, blend) {
      plane.forEach((value, n) => {
        if (value < 2) return;
        const at = value / 256 * (heat.length - 1), low = heat[Math.floor(at)], high = heat[Math.ceil(at)];
        blend(n, low.map((c, k) => c + at % 1 * (high[k] - c)), Math.min(value / 60, 0.65));
      });
    },
    outline(plane, blend, ink, width) {
      plane.forEach((value, n) => {
        if (value >= 128 && [-1, 1, -width, width].some(step => plane[n + step] < 128)) blend(n, ink, 1);
      });
    },
  };

  function paint(view) {
    const {canvas, axes: [across, up]} = view, {width, height} = canvas;
    const pen = canvas.getContext("2d"), image = pen.createImageData(width, height), rgba = image.data;
    const blend = (n, colour, share) => {
      for (let k = 0; k < 3; k++) rgba[4 * n + k] += share * (colour[k] - rgba[4 * n + k]);
      rgba[4 * n + 3] = 255;
    };
    for (const [kind, painter] of Object.entries(painters))
      layers.forEach((layer, n) => {
        if (layer.kind === kind && (n === 0 || switches[n - 1].checked))
          painter(slice(layer.values, view), blend, layer.ink, width);
      });
    pen.putImageData(image, 0, 0);
    const x = cross[across] * zoom, y = height - 1 - cross[up] * zoom;
    pen.fillStyle = "#ffffff50";
    pen.fillRect(x, 0, 1, height);
    pen.fillRect(0, y, width, 1);
    Object.assign(pen, {fillStyle: "#fff", font: "14px sans-serif"});
    pen.fillText("LP"[across], 4, height / 2);
    pen.fillText("RA"[across], width - 14, height / 2);
    view.slider.value = cross[view.axes[2]];
  }

  function draw() {
    views.forEach(paint);
    const at = cross.reduce((sum, index, axis) => sum + index * strides[axis], 0);
    const place = cross.map((index, axis) => (origin[axis] + spacing * index).toFixed(1)).join(", ");
    const values = layers.filter(layer => layer.kind === "heat")
      .map(layer => `${layer.name}: ${(layer.values[at] / 255 * layer.top).toFixed(2)} ${layer.unit}`);
    root.querySelector("output").textContent = [`(${place}) mm in scanner RAS`, ...values].join(" · ");
  }

  let waiting = false;
  function move(changes) {
    for (const [axis, index] of changes) cross[axis] = clamp(index, axis);
    if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
    waiting = true;
  }

  for (const layer of layers) layer.values = await voxels(layer.data);
  const views = [[0, 1, 2], [0, 2, 1], [1, 2, 0]].map((axes, n) => {
    const figure = root.querySelectorAll("figure")[n], [across, up, out] = axes;
    const canvas = figure.querySelector("canvas"), slider = figure.querySelector("input");
    Object.assign(canvas, {width: (shape[across] - 1) * zoom, height: (shape[up] - 1) * zoom});
    figure.style.flexGrow = shape[across];
    Object.assign(slider, {min: 0, max: shape[out] - 1, oninput: () => move([[out, +slider.value]])});
    canvas.addEventListener("wheel", event => {
      event.preventDefault();
      move([[out, cross[out] - Math.sign(event.deltaY)]]);
    }, {passive: false});
    canvas.onpointerdown = canvas.onpointermove = event => {
      if (event.buttons) move([
        [across, event.offsetX / canvas.clientWidth * (shape[across] - 1)],
        [up, (1 - event.offsetY / canvas.clientHeight) * (shape[up] - 1)],
      ]);
    };
    return {axes, canvas, slider};
  });
  switches.forEach(box => box.onchange = () => move([]));
  draw();
  root.dataset.ready = "yes";
})();
