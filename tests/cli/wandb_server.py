"""A stand-in for a self-hosted W&B server, on the loopback address. It accepts everything, and keeps what it got."""

import gzip
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

API_KEY = "0" * 40


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        self.server.requests.append((self.path, body))
        answer = {"data": self.graphql(json.loads(body))} if self.path == "/graphql" else {}
        if self.path == "/manifest":
            answer = {
                "version": 1,
                "storagePolicy": "wandb-storage-policy-v1",
                "storagePolicyConfig": {},
                "contents": {"result.table.json": {"digest": "AAAA", "size": 0}},
            }
        text = json.dumps(answer).encode()
        self.send_response(self.server.status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_PUT = do_POST

    def graphql(self, request):
        """One answer fits every query, as the client skips the fields that it did not ask for."""
        variables = request.get("variables") or {}
        project = {"id": "1", "name": variables.get("project"), "entity": {"id": "1", "name": "bank"}}
        run = {"id": "1", "name": variables.get("name"), "displayName": "run", "project": project}
        files = [
            {"name": name, "uploadUrl": f"{self.server.address}/upload/{name}"} for name in variables.get("files", ())
        ]
        # Older clients read a logged artifact back by its id.
        artifact = {
            **dict.fromkeys(("description", "metadata", "commitHash", "updatedAt")),
            **{"id": "AAAA", "state": "COMMITTED", "size": 0, "digest": "0", "fileCount": 0, "versionIndex": 0},
            "artifactSequence": {"name": "table", "project": project | {"name": "rrisk"}},
            "artifactType": {"name": "run_table"},
            "currentManifest": {"file": {"directUrl": f"{self.server.address}/manifest"}},
            "createdAt": "2000-01-01T00:00:00",
        }
        any_type = {"name": "any", "fields": [], "inputFields": []}
        return {
            "viewer": {"id": "1", "entity": "bank", "username": "bank", "flags": "{}", "teams": {"edges": []}},
            "serverInfo": {"features": []},
            "TypeInfo": any_type,
            "__type": any_type,
            "project": {"artifact": None},
            "artifact": artifact if re.search("query (ArtifactByID|FetchArtifactManifest)", request["query"]) else None,
            "model": {"id": "1", "bucket": None},
            "upsertBucket": {"bucket": run, "inserted": True},
            "createRunFiles": {"runID": "1", "uploadHeaders": [], "files": files},
            "createArtifact": {"artifact": {"id": "AAAA", "state": "COMMITTED", "artifactSequence": {}}},
        }

    def log_message(self, *arguments):
        pass


@contextmanager
def wandb_server():
    """Yields the server, with its `address`, the `requests` so far, and the HTTP `status` that it answers with."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.address = f"http://127.0.0.1:{server.server_port}"
        server.requests = []
        server.status = 200
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
