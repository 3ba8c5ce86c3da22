// receiver.js PORT FOLDER: a tenant's backend, which checks each request with the published verifier.
//
// For the path /NAME it takes its secrets from NAME.secrets and its answer from NAME.status, where 0 is none.
// It adds a line to NAME.jsonl before it answers.
import { Buffer } from "node:buffer";
import { appendFileSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import process from "node:process";

import { Webhook } from "standardwebhooks";

const [port, folder] = process.argv.slice(2);

function verifies(secret, body, headers) {
  try {
    new Webhook(secret).verify(body, headers);
    return true;
  } catch {
    return false;
  }
}

createServer(async (request, response) => {
  const chunks = await request.toArray().catch(() => null);
  if (!chunks) return;
  const [body, path] = [Buffer.concat(chunks).toString(), folder + request.url];
  const secrets = readFileSync(`${path}.secrets`, "utf8").split(" ");
  const status = Number(readFileSync(`${path}.status`, "utf8"));
  const verified = secrets.map((secret) => verifies(secret, body, request.headers));
  const line = { id: request.headers["webhook-id"], verified, status, event: JSON.parse(body) };
  appendFileSync(`${path}.jsonl`, `${JSON.stringify(line)}\n`);
  if (status) response.writeHead(status).end();
}).listen(Number(port), "127.0.0.1", () => process.stdout.write("listening\n"));
