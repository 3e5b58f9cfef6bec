for (const section of document.querySelectorAll(".animation")) {
  const frames = [...section.querySelectorAll("figure")];
  const [button, slider] = section.querySelector(".player").children;
  let timer = null;
  const show = (index) => {
    slider.value = index;
    frames.forEach((frame, own) => frame.classList.toggle("shown", own === index));
  };
  const play = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(() => show((slider.valueAsNumber + 1) % frames.length), 300) : null;
    button.textContent = playing ? "Pause" : "Play";
  };
  button.addEventListener("click", () => play(timer === null));
  slider.addEventListener("input", () => {
    play(false);
    show(slider.valueAsNumber);
  });
}
