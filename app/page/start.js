// Choosing what to start from: an example, a case of the folder, or one's own raster or map.

let isChoosing = false;

async function showChoices() {
  isChoosing = true;
  const { value } = (await act("choices")) ?? {};
  if (!value) return;
  const card = (action, name, about) => button([name, about && make("small", {}, about)], () => start(action, { name }));
  const cases = value.cases.map((name) => card("open_case", name));
  byId("cases").replaceChildren(...(cases.length ? cases : ["It has none yet."]));
  byId("examples").replaceChildren(...Object.entries(value.examples).map((one) => card("open_example", ...one)));
  offer(byId("maps"), value.maps);
}

async function start(action, values) {
  byId("start").inert = true;
  isChoosing = !(await act(action, values));
  byId("start").inert = false;
  if (!isChoosing) scrollTo(0, 0);
  showAll();
}

byId("upload").onchange = async ({ target }) => {
  const files = [...target.files];
  try {
    byId("importing").inert = true;
    for (const file of files) await request(`files/${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
    await showChoices();
    const names = [...byId("maps").options].map((option) => option.value);
    byId("maps").value = files.find((file) => names.includes(file.name))?.name ?? byId("maps").value;
  } catch (error) {
    complain(error.message);
  }
  byId("importing").inert = false;
  target.value = "";
};
byId("importing").onsubmit = async (event) => {
  event.preventDefault();
  await start("open_map", Object.fromEntries(new FormData(event.target)));
  byId("particulars").open = isChoosing;
  if (!isChoosing) event.target.reset();
};
byId("open").onclick = () => {
  if (!(isChoosing = !isChoosing)) showAll();
  else showChoices();
};
