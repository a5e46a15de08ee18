"""Connecting to S3.

Each kind of failure is retried by one layer. botocore repeats a request that is throttled or goes
unanswered. s3fs repeats a reply that breaks off, which botocore never sees.
"""

import inspect
from typing import Any

from aiobotocore.session import AioSession
from botocore.exceptions import (
    BotoCoreError,
    ConnectionClosedError,
    ProfileNotFound,
    ReadTimeoutError,
)
from fsspec.asyn import get_loop, sync
from s3fs import S3FileSystem

from dkiscale.base.errors import InputError

_OPTIONS = {"profile", *inspect.signature(S3FileSystem.__init__).parameters} - {"self", "kwargs"}
_IDENTITIES = {"anon", "profile", "key", "username", "requester_pays"}
_THROTTLED = (429, 503)


class _GivenUp(BotoCoreError):
    """botocore has used its attempts, and s3fs would multiply them if it knew the error."""

    fmt = "{reason}"


def _after_reply(http_response: Any, parsed: dict[str, Any], **_: Any) -> None:
    if (status := http_response.status_code) in _THROTTLED:
        raise _GivenUp(reason=parsed.get("Error", {}).get("Message") or f"status {status}")


def _after_no_reply(exception: Exception, **_: Any) -> None:
    if isinstance(exception, ConnectionClosedError | ReadTimeoutError):
        raise _GivenUp(reason=exception)


def connect(options: dict[str, Any], attempts: int, prefix: str) -> Any:
    """With no credentials anywhere, it asks anonymously, as a public bucket allows."""
    if unknown := sorted(map(str, options.keys() - _OPTIONS - {"use_listings_cache"})):
        remedy = "The usual ones are profile, endpoint_url, anon and requester_pays."
        cause = f"S3 has no storage option {unknown[0].split()[0].partition(':')[0]}."
        raise InputError("bad-storage-options", prefix, cause, remedy)
    session = AioSession(profile=options.get("profile"))
    session.register("after-call.s3", _after_reply)
    session.register("after-call-error.s3", _after_no_reply)
    # The other modes share a few retries among all requests, which use them up in a second.
    usual = {"retries": {"mode": "legacy", "total_max_attempts": attempts}, "connect_timeout": 30}
    # Without a limit, s3fs holds ten parts of 50 MB in memory for each large file.
    settings = {"max_concurrency": 1, **options, "session": session, "skip_instance_cache": True}
    settings["config_kwargs"] = usual | options.get("config_kwargs", {})
    keyed = "aws_access_key_id" in options.get("client_kwargs", ())
    try:
        if not (keyed or _IDENTITIES & options.keys()):
            settings["anon"] = sync(get_loop(), session.get_credentials) is None
        system = S3FileSystem(**settings)
        system.connect()
    except ProfileNotFound as error:
        remedy = "Add it to ~/.aws/credentials, on every machine that does the work."
        raise InputError("no-credentials", prefix, f"{error}.", remedy) from None
    except (BotoCoreError, TypeError, ValueError) as error:
        remedy = "Check the storage options, the AWS_ variables and the files in ~/.aws."
        cause = f"no connection to S3 can be set up ({error})."
        raise InputError("bad-storage-options", prefix, cause, remedy) from None
    return system
