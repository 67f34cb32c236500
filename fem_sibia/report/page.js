// The file names nobody. Whose it is comes from its run's folder, or is typed.
{
  const whose = document.getElementById("whose"), what = document.title;
  const readable = part => { try { return decodeURIComponent(part); } catch { return part; } };
  const folders = location.pathname.split("/").slice(0, -1).filter(Boolean).map(readable);
  const saysLittle = name => name === whose.dataset.command
    || /^(out|outputs?|results?|couple|margin|atlas(_\d+)?)$/i.test(name);
  const first = Math.max(folders.findLastIndex(name => !saysLittle(name)), 0);

  // A copy that was saved or sent lies under another name, or where anything may lie. It cannot
  // know that for certain, since even a checksum of its own folder's name would give that away.
  const ANYWHERE = new RegExp("^(" + [
    "downloads?|téléchargements|descargas|scaricati|transferências|pobrane|загрузки|下载|ダウンロード|다운로드",
    "desktop|bureau|escritorio|(my )?documents|dokumente|documentos|documenti|public|shared",
    "te?mp|[a-z]:|onedrive.*|dropbox|my drive|com~apple~clouddocs|attachments",
  ].join("|") + ")$", "i");
  const path = `/${folders.join("/")}`;
  const isCopy = !/\/report(\.html)?$/.test(location.pathname)
    || ANYWHERE.test((folders.at(-1) ?? "tmp").normalize())
    || /^(\/[a-z]:)?\/(home|users|volumes)\/[^/]+$/i.test(path)
    || /\/(content\.outlook|inetcache|mail downloads|appdata\/local\/temp)(\/|$)/i.test(path);
  document.getElementById("back").hidden = isCopy;

  const show = () => {
    document.title = [whose.textContent.trim(), what].filter(Boolean).join(" · ");
    document.documentElement.style.setProperty("--whose", JSON.stringify(document.title));
  };
  whose.textContent = isCopy ? "" : folders.slice(first).join("/");
  whose.classList.toggle("folder", !isCopy);
  whose.title = "Type a name to print with this page. The file is not changed.";
  whose.contentEditable = "plaintext-only";
  whose.spellcheck = false;
  whose.oninput = () => { whose.classList.remove("folder"); show(); };
  whose.onkeydown = event => { if (event.key === "Enter") { event.preventDefault(); whose.blur(); } };
  show();
}
