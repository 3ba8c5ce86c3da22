// Writes src/protocol.ts from proto-schemas/, so that the types cannot differ from the gateway's.
import { readFileSync, writeFileSync } from "node:fs";

/** @typedef {boolean | Record<string, any>} Schema */

/** @param {string} name */
const read = (name) =>
  JSON.parse(readFileSync(new URL(`../../proto-schemas/${name}`, import.meta.url), "utf8"));

/** @param {Schema} schema */
const comment = (schema) =>
  typeof schema === "object" && schema.description
    ? `/** ${schema.description.replaceAll("*/", "* /")} */\n`
    : "";

/** @type {(schema: Schema) => string} */
function typeOf(schema) {
  if (typeof schema === "boolean") return schema ? "unknown" : "never";
  if ("const" in schema) return JSON.stringify(schema.const);
  if (schema.enum) return schema.enum.map((/** @type {unknown} */ it) => JSON.stringify(it)).join(" | ");
  const parts = [
    schema.$ref?.split("/").pop(),
    (schema.oneOf ?? schema.anyOf)?.map(typeOf).join(" | "),
    [schema.type ?? []]
      .flat()
      .map((type) => plain(type, schema))
      .join(" | "),
  ].filter(Boolean);
  return parts.length > 1 ? parts.map((part) => `(${part})`).join(" & ") : (parts[0] ?? "unknown");
}

/** @type {(type: string, schema: Record<string, any>) => string} */
function plain(type, schema) {
  if (type === "integer") return "number";
  if (type === "array") return `Array<${typeOf(schema.items ?? true)}>`;
  if (type !== "object") return type;
  if (!schema.properties) return `Record<string, ${typeOf(schema.additionalProperties ?? true)}>`;
  const fields = Object.entries(schema.properties).map(
    ([name, field]) =>
      `${comment(field)}${name}${schema.required?.includes(name) ? "" : "?"}: ${typeOf(field)};\n`,
  );
  return `{\n${fields.join("")}}`;
}

const change = read("change.schema.json");
const schemas = { ...change.$defs, ...read("openapi.json").components.schemas, Change: change };
const types = Object.entries(schemas).map(
  ([name, it]) => `${comment(it)}export type ${name} = ${typeOf(it)};\n`,
);
writeFileSync(
  new URL("src/protocol.ts", import.meta.url),
  `// Generated from proto-schemas/.\n\n${types.join("\n")}`,
);
