// The table of areas, with its publication threshold.
(() => {
  const root = document.getElementById("areas");
  if (!root) return;
  const [threshold, failing, tally] = ["threshold", "failing", "tally"].map((id) => document.getElementById(id));
  const whole = (value) => value.toLocaleString("en");
  // The first of these is the direct estimate's; the others are the two models'.
  const variations = [...root.querySelector("tbody tr").cells]
    .filter((cell) => cell.dataset.cv).map((cell) => cell.cellIndex);
  const over = (row, column) => row.keys[column] > threshold.valueAsNumber;
  const keep = (row) => !failing.checked || variations.slice(1).some((column) => over(row, column));
  const { rows, headers, show } = listing(root, 100, keep, mark);

  function mark(shown) {
    for (const row of shown) {
      for (const column of variations) row.element.cells[column].classList.toggle("over", over(row, column));
    }
    const counts = variations.map((column) => {
      const above = rows.filter((row) => over(row, column)).length;
      const unknown = rows.filter((row) => Number.isNaN(row.keys[column])).length;
      return `${headers[column].dataset.group} ${whole(above)}${unknown ? ` (and ${whole(unknown)} with no CV)` : ""}`;
    });
    const limit = threshold.valueAsNumber;
    tally.textContent = Number.isNaN(limit) ? "No threshold is set."
      : `Of the ${whole(rows.length)} areas listed, the number with a CV above ${limit}% (†): ${counts.join(", ")}.`;
  }

  show();
})();
