// Opens a file in the project's own tsserver, as an editor does, and ends once its errors are known.
import { spawn } from "node:child_process";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

const file = resolve(process.argv[2]);
const program = createRequire(file).resolve("typescript/lib/tsserver.js");
const server = spawn(process.execPath, [program, "--disableAutomaticTypingAcquisition"], {
  stdio: ["pipe", "pipe", "inherit"],
});
for (const [seq, command] of ["open", "semanticDiagnosticsSync"].entries()) {
  server.stdin.write(JSON.stringify({ seq, type: "request", command, arguments: { file } }) + "\n");
}
process.exitCode = 1;
for await (const line of createInterface({ input: server.stdout })) {
  const message = line.startsWith("{") ? JSON.parse(line) : {};
  if (message.command === "semanticDiagnosticsSync") {
    console.log(message.body ?? message.message);
    process.exitCode = message.success && message.body.length === 0 ? 0 : 1;
    break;
  }
}
server.kill();
