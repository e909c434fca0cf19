for (const box of document.querySelectorAll(".table")) {
  const body = box.querySelector("tbody");
  const heads = [...box.querySelectorAll("th")];
  const names = heads.map((head) => head.textContent);
  const rows = [...body.rows].map((element) => ({
    element,
    cells: [...element.cells].map((cell) => cell.textContent.toLowerCase()),
  }));

  // A word matches any cell; column=value matches that column exactly.
  const matches = (row, word) => {
    const [name, value] = word.split("=");
    const column = names.findIndex((known) => known.toLowerCase() === name);
    if (value !== undefined && column >= 0) return row.cells[column] === value;
    return row.cells.some((cell) => cell.includes(word));
  };
  box.querySelector("input").addEventListener("input", (event) => {
    const words = event.target.value.toLowerCase().replace(/\s*=\s*/g, "=").split(/\s+/);
    let shown = 0;
    for (const row of rows) {
      row.element.hidden = !words.every((word) => matches(row, word));
      if (!row.element.hidden) shown += 1;
    }
    box.querySelector("output").textContent = `${shown} of ${rows.length} rows`;
  });

  const number = (text) => Number(text.replace("inf", "Infinity"));
  heads.forEach((head, column) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((other) => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    rows.sort((first, second) => {
      const [a, b] = [first.cells[column], second.cells[column]];
      if (a === "" || b === "") return (a === "") - (b === "");
      const difference = number(a) - number(b);
      return sign * (Number.isNaN(difference) ? a.localeCompare(b) : difference);
    });
    body.replaceChildren(...rows.map((row) => row.element));
  }));
}
