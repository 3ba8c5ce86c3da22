/** An event's id or an idempotency key. It need only be unique, and Node 18 has no global `crypto`. */
export function newId() {
  const random = () => Math.floor(Math.random() * 2 ** 48).toString(16);
  return `${Date.now().toString(16)}-${random()}-${random()}`;
}
