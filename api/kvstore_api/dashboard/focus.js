// A browser drops the focus when its element is removed or moved. This gives it back, or to what took its place.
//
// `data-home` marks a part that takes the focus of what vanishes inside it, and `data-first` a control of that part
// that should get it instead.

export function keepFocus(root) {
  let last = []; // The element that has the focus, and then the homes around it.
  root.addEventListener("focusin", (event) => {
    last = event.composedPath().filter((element, index) => index === 0 || element.matches?.("[data-home]"));
  });
  // This comes after the observer, so it only forgets a focus that the user has taken away.
  root.addEventListener("focusout", () => setTimeout(() => root.contains(document.activeElement) || (last = [])));
  new MutationObserver(() => {
    if (document.activeElement !== document.body) return;
    const heir = last.find((element) => element.isConnected);
    const first = heir === last[0] ? null : heir?.querySelector(":scope > [data-first], :scope > :not([data-home]) [data-first]");
    (first ?? heir)?.focus({ preventScroll: true });
  }).observe(root, { childList: true, subtree: true });
}
