export { Attachment } from "./attachment.js";
export { Client } from "./client.js";
export { HoldfastError } from "./error.js";
export { Files } from "./files.js";
export { TaskFollower } from "./follower.js";
export { Journal } from "./journal.js";
export { Link } from "./link.js";

/** @typedef {import("./attachment.js").AttachOptions} AttachOptions */
/** @typedef {import("./http.js").ClientOptions} ClientOptions */
/** @typedef {import("./follower.js").TaskHandlers} TaskHandlers */
/** @typedef {import("./journal.js").Recovered} Recovered */
/** @typedef {import("./journal.js").Store} Store */
/** @typedef {import("./link.js").LinkOptions} LinkOptions */
/** @typedef {import("./link.js").LinkStatus} LinkStatus */
/** @typedef {import("./link.js").SessionEvent} SessionEvent */
/** @typedef {import("./pending.js").Stored} Stored */
