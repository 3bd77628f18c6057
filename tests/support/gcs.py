"""A stand-in for Google Cloud Storage's XML API and its token service, written from Google's documentation.

It is not Google's code. As documented, a write is conditional on a generation and not on an entity tag, deleting what
is not there is a 404, and a copy takes the headers of its source.
"""

import hashlib
import itertools
import json
import threading
from collections import namedtuple
from contextlib import contextmanager
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from werkzeug import Request, Response

from tests.support.s3 import serving

BUCKET = "fields"
_PAGE = 50
_KEPT_HEADERS = ("Content-Type", "Cache-Control")

Blob = namedtuple("Blob", "content generation headers")


class Gcs:
    """Only the ``tokens`` that it has given out are accepted. Each is said to last ``token_seconds``."""

    def __init__(self):
        self.blobs, self.tokens, self.token_seconds, self.url = {}, [], 3600, ""
        self._uploads, self._numbers, self._lock = {}, itertools.count(1_700_000_000_000_000), threading.Lock()

    def __call__(self, environ, start_response):
        request = Request(environ)
        request.get_data()
        with self._lock:
            return self._answer(request)(environ, start_response)

    def _answer(self, request):
        if request.path == "/token":
            self.tokens.append(f"SECRET{next(self._numbers)}")
            grant = {"access_token": self.tokens[-1], "expires_in": self.token_seconds}
            return Response(json.dumps(grant), mimetype="application/json")
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return _error(401 if "Authorization" in request.headers else 403, "AccessDenied")
        bucket, _, key = request.path[1:].partition("/")
        if bucket != BUCKET:
            return _error(404, "NoSuchBucket")
        if not key:
            return self._list(request.args)
        if "uploads" in request.args or "uploadId" in request.args:
            return self._in_parts(key, request)
        if request.method == "PUT":
            return self._put(key, request)
        if key not in self.blobs:
            return _error(404, "NoSuchKey")
        if request.method == "DELETE":
            del self.blobs[key]
            return Response(status=204)
        blob = self.blobs[key]
        response = Response(blob.content, headers=blob.headers | _facts(blob))
        return response.make_conditional(request, accept_ranges=True, complete_length=len(blob.content))

    def _put(self, key, request):
        expected = request.headers.get("x-goog-if-generation-match")
        if expected is not None and int(expected) != (self.blobs[key].generation if key in self.blobs else 0):
            return _error(412, "PreconditionFailed")
        if "x-goog-copy-source" not in request.headers:
            return self._store(key, request.data, _kept(request))
        source = self.blobs.get(unquote(request.headers["x-goog-copy-source"]).lstrip("/").partition("/")[2])
        return self._store(key, source.content, source.headers) if source else _error(404, "NoSuchKey")

    def _in_parts(self, key, request):
        if "uploads" in request.args:
            self._uploads[name := str(next(self._numbers))] = {}, _kept(request)
            return Response(_xml("InitiateMultipartUploadResult", _xml("UploadId", name)))
        parts, headers = self._uploads[request.args["uploadId"]]
        if request.method == "PUT":
            parts[request.args["partNumber"]] = request.data
            return Response(headers={"ETag": _tag(request.data)})
        if request.method == "DELETE":
            return Response(status=204)
        content = b"".join(parts[number.text] for number in ElementTree.fromstring(request.data).iter("PartNumber"))
        return self._store(key, content, headers, _xml("CompleteMultipartUploadResult", _xml("ETag", _tag(content))))

    def _store(self, key, content, headers, answer=""):
        self.blobs[key] = Blob(content, next(self._numbers), headers)
        return Response(answer, headers=_facts(self.blobs[key]))

    def _list(self, query):
        prefix, delimiter = query.get("prefix", ""), query.get("delimiter")
        entries = {}
        for key in sorted(key for key in self.blobs if key.startswith(prefix)):
            if delimiter and delimiter in key[len(prefix) :]:
                folder = key[: key.index(delimiter, len(prefix)) + 1]
                entries[folder] = _xml("CommonPrefixes", _xml("Prefix", escape(folder)))
            else:
                facts = {
                    "Key": escape(key),
                    "Size": len(self.blobs[key].content),
                    "LastModified": "2025-01-01T00:00:00Z",
                }
                entries[key] = _xml("Contents", *itertools.starmap(_xml, facts.items()))
        names = [name for name in entries if name > query.get("continuation-token", "")]
        more = [_xml("NextContinuationToken", escape(names[_PAGE - 1]))] if len(names) > _PAGE else []
        return Response(_xml("ListBucketResult", *(entries[name] for name in names[:_PAGE]), *more))


@contextmanager
def gcs_server(monkeypatch, folder):
    """A running stand-in. The application default credentials are a workload identity's, which it exchanges."""
    server = Gcs()
    with serving(server) as server.url:
        (folder / "identity").write_text("the workload's own token")
        credentials = {
            "type": "external_account",
            "audience": "fields",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "token_url": f"{server.url}/token",
            "credential_source": {"file": str(folder / "identity")},
        }
        (folder / "google.json").write_text(json.dumps(credentials))
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(folder / "google.json"))
        monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "farm")  # Or the SDK would ask Google for it.
        monkeypatch.setenv("GOOGLE_BASE_URL", server.url)
        yield server


def _kept(request):
    return {name: request.headers[name] for name in _KEPT_HEADERS if name in request.headers}


def _facts(blob):
    modified = "Wed, 01 Jan 2025 00:00:00 GMT"
    return {"ETag": _tag(blob.content), "x-goog-generation": str(blob.generation), "Last-Modified": modified}


def _tag(content):
    return f'"{hashlib.md5(content).hexdigest()}"'


def _xml(name, *content):
    return f"<{name}>{''.join(map(str, content))}</{name}>"


def _error(status, code):
    return Response(_xml("Error", _xml("Code", code)), status, mimetype="application/xml")
