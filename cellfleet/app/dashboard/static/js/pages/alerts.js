import { alertList } from "../alerts.js";
import { get } from "../api.js";
import { $, render } from "../dom.js";
import { isId } from "../pack_search.js";
import { liveList } from "../shell.js";
import { empty } from "../widgets.js";

const STATES = { open: { open: true }, new: { open: true, acknowledged: false }, closed: { open: false }, all: {} };

liveList($("#filters"), async ({ show, severity, pack }, paging, pager) => {
  const query = { ...STATES[show], severity, pack, ...paging };
  const { items, next } = pack && !isId(pack) ? { items: [] } : await get("/v1/alerts", query);
  const none = show === "open" && !severity && !pack ? "No open alerts" : "No alerts match";
  render("#alerts", [items.length ? alertList(items, true) : empty(none), pager(next)]);
});
