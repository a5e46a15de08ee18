"use strict";
// A button copies the element that it names. Where the browser forbids that, it is left selected.
for (const button of document.querySelectorAll("[data-copies]")) {
  const label = button.textContent;
  button.onblur = () => { button.textContent = label; };
  button.onclick = async () => {
    const source = document.getElementById(button.dataset.copies);
    getSelection().selectAllChildren(source);
    const numbered = [...source.querySelectorAll("li")].map((item, n) => `${n + 1}. ${item.textContent}`);
    const text = [(source.querySelector("p") ?? source).textContent, ...numbered].join("\n");
    try {
      await navigator.clipboard.writeText(text);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected: now copy it";
    }
  };
}
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
});
