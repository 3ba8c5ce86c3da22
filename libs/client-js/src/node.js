import * as fs from "node:fs";
import { join } from "node:path";

const SUFFIX = ".item";

/** What `localStorage` is to a page: a folder with a file for each item. For one program at a time. */
export class FolderStore {
  #folder;
  #keys;

  /** @param {string} folder */
  constructor(folder) {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    const files = fs.readdirSync(folder).filter((file) => file.endsWith(SUFFIX));
    this.#folder = folder;
    this.#keys = files.map((file) => decodeURIComponent(file.slice(0, -SUFFIX.length)));
  }

  get length() {
    return this.#keys.length;
  }

  /** @type {(index: number) => string | null} */
  key(index) {
    return this.#keys[index] ?? null;
  }

  /** @param {string} key */
  getItem(key) {
    return this.#keys.includes(key) ? fs.readFileSync(this.#path(key), "utf8") : null;
  }

  /** @type {(key: string, value: string) => void} */
  setItem(key, value) {
    // Renamed into place, so that a kill leaves the old value or the new.
    const draft = join(this.#folder, "draft");
    fs.writeFileSync(draft, value);
    fs.renameSync(draft, this.#path(key));
    if (!this.#keys.includes(key)) this.#keys.push(key);
  }

  /** @param {string} key */
  removeItem(key) {
    fs.rmSync(this.#path(key), { force: true });
    this.#keys = this.#keys.filter((other) => other !== key);
  }

  /** @param {string} key */
  #path(key) {
    return join(this.#folder, encodeURIComponent(key) + SUFFIX);
  }
}
