//! What is served at each path. The page's files are built into the program, so no request ever
//! names a file on this machine.

use std::path::Path;

use serde::Serialize;
use serde_json::json;

use super::board::Board;
use super::history::Span;
use super::hosts::Hosts;
use super::http::{Request, Response};
use crate::cli::prometheus;
use crate::report::Status;

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Each file's path, type and contents.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/activity.js", SCRIPT, include_str!("page/activity.js")),
    ("/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/disks.js", SCRIPT, include_str!("page/disks.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/format.js", SCRIPT, include_str!("page/format.js")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/names.js", SCRIPT, include_str!("page/names.js")),
    ("/stripes.js", SCRIPT, include_str!("page/stripes.js")),
    ("/verdict.js", SCRIPT, include_str!("page/verdict.js")),
];

/// The same as `ebbfs status --json` prints.
#[derive(Serialize)]
struct StatusJson<'a> {
    #[serde(flatten)]
    status: &'a Status,
    pool_dir: &'a Path,
    pid: Option<u32>,
}

pub fn answer(request: &Request, hosts: &Hosts, board: &Board) -> Response {
    if !hosts.admit(request.host.as_deref()) {
        let cause = "This server does not answer to that host name. Use localhost, or start it \
                     with --allow-host NAME.";
        return Response::error("403 Forbidden", cause);
    }
    let response = match request.path.as_str() {
        "/metrics" => Ok(metrics(board)),
        "/status.json" => status(board),
        "/view.json" => view(board, &request.query),
        path => Ok(file(path)),
    };
    response
        .unwrap_or_else(|cause| Response::error("500 Internal Server Error", &cause.to_string()))
}

fn metrics(board: &Board) -> Response {
    let reading = board.current().ok();
    let text = prometheus::render(&board.pool_dir(), reading.as_ref().map(|it| &it.status));
    Response::ok(METRICS, text.into_bytes())
}

fn status(board: &Board) -> serde_json::Result<Response> {
    let (current, pool_dir) = (board.current(), &board.pool_dir());
    Ok(match current {
        Ok(reading) => {
            let json = StatusJson { status: &reading.status, pool_dir, pid: reading.pid };
            Response::ok(JSON, serde_json::to_vec(&json)?)
        }
        Err(outage) => {
            let pool_dir = pool_dir.to_string_lossy();
            let json =
                json!({ "error": outage.line(), "outage": outage.kind, "pool_dir": pool_dir });
            let response = Response::ok(JSON, serde_json::to_vec(&json)?);
            Response { status: "503 Service Unavailable", ..response }
        }
    })
}

fn view(board: &Board, query: &str) -> serde_json::Result<Response> {
    let name = query.split('&').find_map(|pair| pair.strip_prefix("span="));
    Ok(match name.map_or(Some(Span::Minutes), Span::named) {
        Some(span) => Response::ok(JSON, board.view(span)?),
        None => Response::error("400 Bad Request", "The span is 10m, 24h or 30d."),
    })
}

fn file(path: &str) -> Response {
    match FILES.iter().find(|(known, ..)| *known == path) {
        Some((_, content_type, text)) => Response::ok(content_type, text.as_bytes()),
        None => Response::error("404 Not Found", "The paths are /, /metrics and /status.json."),
    }
}
