{
  const table = document.getElementById("patients"), heads = [...table.tHead.rows[0].cells];
  const key = cell => "value" in cell.dataset ? +cell.dataset.value : cell.textContent;

  // Empty cells come last either way, and the pictures follow their rows.
  heads.forEach((head, column) => head.onclick = () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach(other => other.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...table.tBodies[0].rows].sort((...pair) => {
      const [a, b] = pair.map(row => key(row.cells[column]));
      return (a === "") - (b === "") || sign * ((a > b) - (a < b));
    });
    table.tBodies[0].append(...rows);
    document.querySelector(".cards")
      .append(...rows.map(row => document.getElementById(`patient-${key(row.cells[0])}`)));
  });

  function records(text) {
    const lines = [[]];
    for (const [, quoted, plain, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^,\r\n]*))(,|\r?\n)/gy)) {
      // The table's writer put an apostrophe before whatever a spreadsheet would run as a formula.
      const cell = quoted?.replaceAll('""', '"') ?? plain;
      lines.at(-1).push(cell.replace(/(^\s*|[;\t\n])'(?=['"]*[=+\-@])/g, "$1"));
      if (end !== ",") lines.push([]);
    }
    const [names, ...rows] = lines.slice(0, -1);
    return rows.map(row => Object.fromEntries(names.map((name, n) => [name, row[n]])));
  }

  // Another call's table may number the patients otherwise, so only this page's own will do.
  document.getElementById("names")?.addEventListener("change", async ({target: {files: [file]}}) => {
    if (!file) return;
    const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", await file.arrayBuffer()));
    const isOwn = [...digest].map(x => x.toString(16).padStart(2, "0")).join("") === table.dataset.sha256;
    for (const {number, patient, report} of isOwn ? records(await file.text()) : [])
      for (const place of document.querySelectorAll(`[data-number="${number}"]`)) {
        const name = Object.assign(document.createElement("a"), {textContent: `${number}. ${patient}`});
        if (report) name.href = report.split("/").map(encodeURIComponent).join("/");
        place.replaceChildren(name);
      }
    document.querySelector("output").textContent =
      isOwn ? "" : "That is not the table that was written with this page, or it has been changed.";
  });
}
