// A table that is wider than the page is stacked: each row becomes a card, and each cell names its column.
function stackWideTables() {
  for (const table of document.querySelectorAll("article table")) {
    table.classList.remove("stacked");
    const room = document.querySelector("article").getBoundingClientRect().right + 4;
    if (!table.tHead || table.getBoundingClientRect().right <= room) continue;
    const headings = [];
    for (const row of table.tHead.rows) {
      const spread = [...row.cells].flatMap((cell) => Array(cell.colSpan).fill(cell.textContent));
      spread.reverse().forEach((text, k) => (headings[k] = `${headings[k] ?? ""} ${text}`.trim()));
    }
    // Counted from the right, since a DataFrame's index may span rows.
    for (const row of table.querySelectorAll("tbody tr")) {
      [...row.cells].reverse().forEach((cell, k) => (cell.dataset.column = headings[k] ?? ""));
    }
    table.classList.add("stacked");
  }
}
addEventListener("load", stackWideTables);
addEventListener("resize", stackWideTables);
document.addEventListener("toggle", stackWideTables, true);
