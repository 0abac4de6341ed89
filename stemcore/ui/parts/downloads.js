// Hands a file to the browser and says so. The bytes are a line of JSON, and then the file.

const delivered = (window.stemcoreDelivered ??= new Set());

export default function ({ data: bytes, setStateValue }) {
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
