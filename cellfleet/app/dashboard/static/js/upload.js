// Sends a log, and follows it: first its bytes on their way, then the server's reading of them.

import { Problem, bodyOf, page, url } from "./api.js";

/**
 * `dbc` is a file that goes before a log of CAN frames. `report(stage, share)` hears of the progress.
 * XMLHttpRequest, because fetch tells nothing of an upload's.
 */
export async function upload(path, file, { dbc, ...query }, report) {
  const request = new XMLHttpRequest();
  const lastLine = () => request.responseText.split("\n").at(-2);
  request.open("POST", url(path, { ...query, dbc_bytes: dbc?.size }));
  request.setRequestHeader("X-CSRF-Token", page.csrf);
  request.setRequestHeader("Accept", "application/x-ndjson");
  request.setRequestHeader("Content-Type", "application/octet-stream");
  request.upload.onprogress = ({ loaded, total }) => report("Sending", loaded / total);
  request.upload.onload = () => report("Reading", 0);
  request.onprogress = () => request.status === 200 && report("Reading", bodyOf(200, lastLine())?.progress ?? 1);
  await new Promise((resolve) => {
    request.onloadend = resolve;
    request.send(dbc ? new Blob([dbc, file]) : file);
  });
  if (!request.getResponseHeader("Content-Type")?.includes("ndjson")) {
    return bodyOf(request.status, request.responseText);
  }
  const { result, error } = bodyOf(request.status, lastLine()) ?? {};
  if (!result) throw new Problem(422, error ?? "the connection broke off; uploading the log again is safe");
  return result;
}
