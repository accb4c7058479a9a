// Draws the posterior cloud at the slider's time. track.html holds the elements and the data.
(() => {
  const root = document.getElementById("megjax-cloud");
  const data = JSON.parse(root.querySelector("script").textContent);
  const [canvas, button, slider, label] = ["canvas", "button", "input", "output"].map((tag) =>
    root.querySelector(tag),
  );
  const pen = canvas.getContext("2d");
  const side = canvas.width / data.views.length;
  const titleHeight = canvas.height - side;
  const pixelsPerMm = side / (2 * data.reach);
  const frameMs = 80;
  const scaleBarMm = 20;

  function drawView(view, cloud) {
    const [across, up] = view.plane;
    const place = (x, y) => [(x - data.centre[across]) * pixelsPerMm, (data.centre[up] - y) * pixelsPerMm];
    pen.beginPath();
    view.outline.forEach((point) => pen.lineTo(...place(...point)));
    pen.closePath();
    pen.fillStyle = "#f5f5f5";
    pen.fill();
    pen.stroke();

    pen.fillStyle = "#555";
    pen.fillText(view.title, 0, -(side + titleHeight) / 2);
    const edge = 0.465 * side;
    [[-edge, 0, -1], [edge, 0, 1], [0, edge, 0], [0, -edge, 0]].forEach(([x, y, turn], i) => {
      pen.save();
      pen.translate(x, y);
      if (view.sides[i].length > 1) pen.rotate((turn * Math.PI) / 2);
      pen.fillText(view.sides[i], 0, 0);
      pen.restore();
    });
    pen.fillRect(-0.44 * side, 0.47 * side, scaleBarMm * pixelsPerMm, 3);
    pen.fillText(`${scaleBarMm} mm`, -0.44 * side + (scaleBarMm * pixelsPerMm) / 2, 0.44 * side);

    pen.globalAlpha = 0.5;
    for (const [column, draws] of Object.entries(cloud)) {
      pen.fillStyle = data.colours[column];
      for (const draw of draws) {
        pen.beginPath();
        pen.arc(...place(draw[across] / data.stepsPerMm, draw[up] / data.stepsPerMm), 3.5, 0, 2 * Math.PI);
        pen.fill();
      }
    }
  }

  function drawFrame() {
    const cloud = data.frames[slider.value];
    label.textContent = data.times[slider.value];
    slider.setAttribute("aria-valuetext", label.textContent);
    pen.clearRect(0, 0, canvas.width, canvas.height);
    Object.assign(pen, { font: "24px sans-serif", textAlign: "center", textBaseline: "middle" });
    Object.assign(pen, { strokeStyle: "#999", lineWidth: 2 });
    data.views.forEach((view, i) => {
      pen.save();
      pen.translate((i + 0.5) * side, titleHeight + side / 2);
      drawView(view, cloud);
      if (!Object.keys(cloud).length) pen.fillText("No dipole is on", 0, 0);
      pen.restore();
    });
  }

  function nextFrame() {
    slider.value = (Number(slider.value) + 1) % data.frames.length;
    drawFrame();
  }

  let timer = null;
  function play(playing) {
    clearInterval(timer);
    timer = playing ? setInterval(nextFrame, frameMs) : null;
    button.textContent = playing ? "Pause" : "Play";
  }

  button.addEventListener("click", () => play(timer === null));
  slider.addEventListener("input", () => {
    play(false);
    drawFrame();
  });
  drawFrame();
})();
