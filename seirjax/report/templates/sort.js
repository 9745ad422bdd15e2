// A heading's button sorts the regions by its column, and a second press reverses that.
const body = document.querySelector(".regions tbody");
const headings = [...document.querySelectorAll(".regions thead th")];
headings.forEach((heading, column) => heading.querySelector("button").addEventListener("click", () => {
  const numeric = heading.classList.contains("number"), was = heading.getAttribute("aria-sort");
  const sign = (was ? was === "ascending" : numeric) ? -1 : 1;
  const key = row => row.cells[column].dataset.key;
  const compare = (a, b) => numeric ? a - b : a.localeCompare(b);
  // A region with no value comes last either way.
  body.append(...[...body.rows].sort((a, b) => !key(a) - !key(b) || sign * compare(key(a), key(b))));
  headings.forEach(each => each.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}));
