/** @import * as P from "./protocol.js" */
/** @import { Http } from "./http.js" */
import { onAbort } from "./backoff.js";
import { HoldfastError } from "./error.js";
import { SLOW, WORK, route, segment } from "./http.js";

/** The files of one sandbox. Paths are relative to its workspace. */
export class Files {
  #http;
  #base;

  /** @param {Http} http @param {string} session */
  constructor(http, session) {
    this.#http = http;
    this.#base = route`/sessions/${session}`;
  }

  /** `range` is the first and the last byte. @type {(path: string, range?: [number, number?]) => Promise<Uint8Array>} */
  read = async (path, range) =>
    this.#http.call("GET", this.#file(path), {
      ...WORK,
      bytes: true,
      range: range && `bytes=${range[0]}-${range[1] ?? ""}`,
    });

  /** @type {(path: string) => Promise<string>} */
  readText = async (path) => new TextDecoder().decode(await this.read(path));

  /** @type {(path: string) => Promise<ReadableStream<Uint8Array>>} */
  download = async (path) => this.#http.call("GET", this.#file(path), { ...SLOW, stream: true });

  /**
   * Whole or not at all. A large file is best given as a `Blob`, such as from `fs.openAsBlob`.
   * @type {(path: string, content: BodyInit, options?: { mode?: string }) => Promise<P.FileEntry>}
   */
  write = async (path, content, query) =>
    this.#http.call("PUT", this.#file(path), { ...WORK, content, query });

  /** A folder goes with all that is in it. @type {(path: string) => Promise<void>} */
  delete = async (path) => this.#http.call("DELETE", this.#file(path), SLOW);

  /** @type {(path?: string, page?: { after?: string | null, limit?: number }) => Promise<P.FilePage>} */
  list = (path, page) => this.#http.call("GET", `${this.#base}/files`, { ...SLOW, query: { path, ...page } });

  /** @type {(path: string) => Promise<P.FileEntry>} */
  stat = (path) => this.#http.call("GET", `${this.#base}/workspace/stat`, { ...SLOW, query: { path } });

  /** @type {(path: string) => Promise<P.FileEntry>} */
  createFolder = (path) =>
    this.#http.call("POST", `${this.#base}/workspace/folders`, { ...SLOW, body: { path } });

  /** @type {(from: string, to: string) => Promise<P.FileEntry>} */
  move = (from, to) =>
    this.#http.call("POST", `${this.#base}/workspace/move`, { ...SLOW, body: { from, to } });

  /** What is in a folder. @type {(path?: string) => Promise<ReadableStream<Uint8Array>>} */
  downloadTar = (path) =>
    this.#http.call("GET", `${this.#base}/workspace/tar`, { ...SLOW, query: { path }, stream: true });

  /** @type {(path: string, content: BodyInit) => Promise<void>} */
  uploadTar = (path, content) =>
    this.#http.call("PUT", `${this.#base}/workspace/tar`, { ...WORK, query: { path }, content });

  /**
   * The changes below a folder. It reconnects by itself, and then gives `ready` again.
   * @param {string} [path]
   * @param {AbortSignal} [signal] Ends it.
   * @returns {AsyncGenerator<P.FileChange, void>}
   */
  async *watch(path, signal) {
    while (!signal?.aborted) {
      /** @type {ReadableStream<BufferSource>} */
      const body = await this.#http.call("GET", `${this.#base}/workspace/watch`, {
        ...SLOW,
        query: { path },
        signal,
        stream: true,
      });
      const reader = body.pipeThrough(new TextDecoderStream()).getReader();
      const close = () => void reader.cancel().catch(() => {});
      const forget = onAbort(signal, close);
      try {
        let unread = "";
        for (let text; (text = (await reader.read().catch(() => undefined))?.value) !== undefined; ) {
          const lines = (unread + text).split("\n");
          unread = lines.pop() ?? "";
          for (const line of lines)
            if (line.startsWith("data: ")) yield JSON.parse(line.slice("data: ".length));
        }
      } finally {
        forget();
        close();
      }
    }
  }

  /** @param {string} path */
  #file(path) {
    const names = path.split("/").filter((name) => name !== "" && name !== ".");
    if (names.length === 0)
      throw new HoldfastError("invalid_request", "the path must name something in the workspace");
    return `${this.#base}/files/${path.startsWith("/") ? "%2F" : ""}${names.map(segment).join("/")}`;
  }
}
