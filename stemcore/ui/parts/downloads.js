// Hands a file to the browser and says so; and has the page drawn again when the server comes back.

const delivered = (window.stemcoreDelivered ??= new Set());

function deliver(bytes, setStateValue) {
  const end = bytes.indexOf(10);
  const { id, name, mime } = JSON.parse(new TextDecoder().decode(bytes.subarray(0, end)));
  if (!delivered.has(id)) {
    delivered.add(id);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([bytes.subarray(end + 1)], { type: mime }));
    link.download = name;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  }
  setStateValue("received", id);
}

function watchServer(setStateValue) {
  const app = document.querySelector("[data-test-connection-state]");
  window.stemcoreWatcher?.disconnect();
  if (!app) return;
  window.stemcoreWatcher = new MutationObserver(() => {
    if (app.dataset.testConnectionState === "CONNECTED") setStateValue("received", String(Date.now()));
  });
  window.stemcoreWatcher.observe(app, { attributeFilter: ["data-test-connection-state"] });
}

export default function ({ data, setStateValue }) {
  if (data instanceof Uint8Array) deliver(data, setStateValue);
  else watchServer(setStateValue);
}
