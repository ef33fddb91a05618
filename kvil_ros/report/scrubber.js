// Ties a slider to a figure. Each frame has the x, y and z of the figure's first traces.
function scrub({ figure, captions, frames }) {
  const plot = document.getElementById(figure);
  const box = plot.closest(".scrubber");
  const [button, slider, caption] = ["button", "input", "output"].map((tag) => box.querySelector(tag));
  const PERIOD = 70; // milliseconds a frame
  let timer = null;

  function show() {
    const [x, y, z] = frames[slider.value];
    caption.textContent = captions[slider.value];
    Plotly.restyle(plot, { x, y, z }, x.map((_, trace) => trace));
  }

  function stop() {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  }

  function advance() {
    slider.stepUp();
    show();
    if (slider.value === slider.max) stop();
  }

  slider.addEventListener("input", () => {
    stop();
    show();
  });
  button.addEventListener("click", () => {
    if (timer !== null) return stop();
    if (slider.value === slider.max) slider.value = 0;
    button.textContent = "Pause";
    timer = setInterval(advance, PERIOD);
  });
  caption.textContent = captions[0];
}
