"use strict";
// Sorting, searching and the publication threshold. Without scripts the whole table is still there.
(() => {
  const table = document.getElementById("area-table");
  if (!table) return;
  const PAGE = 100;
  const [search, threshold, failing, tally, count, more] = [
    "search", "threshold", "failing", "tally", "count", "more",
  ].map((id) => document.getElementById(id));
  const body = table.tBodies[0];
  const headers = [...table.tHead.lastElementChild.cells];
  const whole = (value) => value.toLocaleString("en");
  const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const collator = new Intl.Collator(undefined, { numeric: true });
  const value = (cell) => Number(
    cell.dataset.cv ?? cell.textContent.replaceAll(",", "").replace("−", "-").replace("∞", "Infinity"),
  );

  const rows = [...body.rows].map((element) => {
    const [label, ...cells] = element.cells;
    return { element, folded: fold(label.textContent), keys: [label.textContent, ...cells.map(value)] };
  });
  // The first of these is the direct estimate's; the others are the two models'.
  const variations = [...body.rows[0].cells].filter((cell) => cell.dataset.cv).map((cell) => cell.cellIndex);
  let showAll = false;
  let printing = false;

  function show() {
    const limit = threshold.valueAsNumber;
    const wanted = fold(search.value.trim());
    const over = (row, column) => row.keys[column] > limit;
    const matching = rows.filter((row) => row.folded.includes(wanted)
      && (!failing.checked || variations.slice(1).some((column) => over(row, column))));
    const shown = showAll || printing ? matching : matching.slice(0, PAGE);
    body.replaceChildren();
    for (const row of shown) {
      for (const column of variations) row.element.cells[column].classList.toggle("over", over(row, column));
      body.append(row.element);
    }
    const counts = variations.map((column) => {
      const above = rows.filter((row) => over(row, column)).length;
      const unknown = rows.filter((row) => Number.isNaN(row.keys[column])).length;
      return `${headers[column].dataset.group} ${whole(above)}${unknown ? ` (and ${whole(unknown)} with no CV)` : ""}`;
    });
    tally.textContent = Number.isNaN(limit) ? "No threshold is set."
      : `Of the ${whole(rows.length)} areas listed, the number with a CV above ${limit}% (†): ${counts.join(", ")}.`;
    count.textContent = `Showing ${whole(shown.length)} of ${whole(matching.length)}`
      + `${matching.length < rows.length ? " matching" : ""} areas.`;
    more.hidden = matching.length <= PAGE;
    more.textContent = showAll ? `Show the first ${PAGE}` : "Show all";
  }

  function sort(column) {
    const sign = headers[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const header of headers) header.removeAttribute("aria-sort");
    headers[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((first, second) => {
      const [a, b] = [first.keys[column], second.keys[column]];
      if (column === 0) return sign * collator.compare(a, b);
      // Missing values go last in either direction.
      return Number.isNaN(a) - Number.isNaN(b) || sign * ((a > b) - (a < b));
    });
    show();
  }

  headers.forEach((header, column) => header.addEventListener("click", () => sort(column)));
  for (const input of [search, threshold, failing]) input.addEventListener("input", show);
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
  document.querySelector(".controls").hidden = false;
  show();
})();
