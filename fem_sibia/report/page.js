// The file names nobody. Whose it is comes from the folder that it is opened in, or is typed.
{
  const whose = document.getElementById("whose"), what = document.title;
  const readable = part => { try { return decodeURIComponent(part); } catch { return part; } };
  const folders = location.pathname.split("/").slice(0, -1).filter(Boolean).map(readable);
  const saysLittle = name => name === whose.dataset.command
    || /^(out|outputs?|results?|couple|margin|atlas(_\d+)?)$/i.test(name);
  const first = Math.max(folders.findLastIndex(name => !saysLittle(name)), 0);

  const show = () => {
    document.title = [whose.textContent.trim(), what].filter(Boolean).join(" · ");
    document.documentElement.style.setProperty("--whose", JSON.stringify(document.title));
  };
  whose.textContent = folders.slice(first).join("/");
  whose.title = "The folder of this page. Type over it to print another name; the file is not changed.";
  whose.contentEditable = "plaintext-only";
  whose.spellcheck = false;
  whose.oninput = show;
  whose.onkeydown = event => { if (event.key === "Enter") { event.preventDefault(); whose.blur(); } };
  show();
}
