"use strict";
// A table that can be searched and sorted, `page` rows at a time. Without scripts it is all there.
// `keep` may leave rows out, and `mark` sees those that are shown.
function listing(root, page, keep = () => true, mark = () => {}) {
  const [table, search, count, more] = ["table", "[type=search]", ".count", ".more"]
    .map((selector) => root.querySelector(selector));
  const body = table.tBodies[0];
  const headers = [...table.tHead.lastElementChild.cells];
  const isText = headers.map((header) => header.classList.contains("text"));
  const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const collator = new Intl.Collator(undefined, { numeric: true });
  const key = (cell, column) => (isText[column] ? cell.textContent : Number(
    cell.dataset.cv ?? cell.textContent.replace(/[,%]/g, "").replace("−", "-").replace("∞", "Infinity"),
  ));
  const rows = [...body.rows].map((element) => (
    { element, folded: fold(element.cells[0].textContent), keys: [...element.cells].map(key) }
  ));
  let showAll = false;
  let printing = false;

  function show() {
    const wanted = fold(search.value.trim());
    const matching = rows.filter((row) => row.folded.includes(wanted) && keep(row));
    const shown = showAll || printing ? matching : matching.slice(0, page);
    body.replaceChildren();
    for (const row of shown) body.append(row.element);
    mark(shown);
    count.textContent = `Showing ${shown.length.toLocaleString("en")} of ${matching.length.toLocaleString("en")}`
      + `${matching.length < rows.length ? " matching" : ""} rows.`;
    more.hidden = matching.length <= page;
    more.textContent = showAll ? `Show the first ${page}` : "Show all";
  }

  function sort(column) {
    const sign = headers[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const header of headers) header.removeAttribute("aria-sort");
    headers[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((first, second) => {
      const [a, b] = [first.keys[column], second.keys[column]];
      if (isText[column]) return sign * collator.compare(a, b);
      // Missing values go last in either direction.
      return Number.isNaN(a) - Number.isNaN(b) || sign * ((a > b) - (a < b));
    });
    show();
  }

  headers.forEach((header, column) => header.addEventListener("click", () => sort(column)));
  for (const input of root.querySelectorAll("input")) input.addEventListener("input", show);
  more.addEventListener("click", () => {
    showAll = !showAll;
    show();
  });
  for (const event of ["beforeprint", "afterprint"]) {
    window.addEventListener(event, () => {
      printing = event === "beforeprint";
      show();
    });
  }
  root.querySelector(".controls").hidden = false;
  return { rows, headers, show };
}
