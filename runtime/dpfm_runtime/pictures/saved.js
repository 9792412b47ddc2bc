// A page that holds its one result.

const viewer = new Viewer();
viewer.show(JSON.parse(byId("data").textContent));
