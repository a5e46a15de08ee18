"""`--storage-options` and `storage_options=`: fsspec's options for each URL prefix."""

import contextlib
import functools
import inspect
import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

from dkiscale.base.errors import InputError
from dkiscale.io.files.credentials import Holder, Rule, Rules, following, hold, parse_options
from dkiscale.io.files.paths import is_url, locate, readable_file
from dkiscale.options.reading import MOST_TEXT_BYTES

Function = TypeVar("Function", bound=Callable[..., Any])
StorageOptions: TypeAlias = Mapping[str, Any] | str | os.PathLike[str] | None

_SWITCHES = {"anon", "requester_pays", "use_ssl"}
_TEXTS = {"profile", "endpoint_url", "key", "secret"}
# Any other option is taken for a secret.
_PLAIN = {*_SWITCHES, "profile", "endpoint_url", "client_kwargs", "region_name", "verify"}
_PLAIN |= {"config_kwargs", "s3", "addressing_style", "account_name", "project"}
# The options themselves in place of a file's name, which an error would quote.
_TYPED_OUT = re.compile(r"\s*(\{|\w+\s*(=|:(?!/)))")
_EXAMPLE = 'Give options for each prefix, as in {"s3://bucket": {"profile": "lab"}}.'
_HELP = """
    storage_options: How to reach URLs: fsspec's options for each prefix, as in
        `{"s3://bucket": {"profile": "lab"}}`, or a YAML or JSON file of them."""


def _is_plain(value: Any) -> bool:
    inside = value.items() if isinstance(value, Mapping) else ()
    return all(name in _PLAIN and _is_plain(inner) for name, inner in inside)


def _prefix(key: str) -> str:
    return key.lower() if key.endswith("://") or not key else f"{locate(key)}/"


def _rule(key: str, options: Any, file: object, holder: Holder | None) -> Rule:
    """No value is ever quoted in a refusal."""
    prefix = _prefix(key)

    def refusal(cause: str, remedy: str = _EXAMPLE) -> InputError:
        cause = f"The storage options for {prefix or 'every URL'} {cause}."
        return InputError("bad-storage-options", file, cause, remedy)

    if not isinstance(options, Mapping):
        raise refusal("are not names with values")
    for name in _SWITCHES & options.keys():
        if not isinstance(options[name], bool):
            raise refusal(f"have a {name} that is neither true nor false", "Use no quotes.")
    for name in _TEXTS & options.keys():
        if not isinstance(options[name], str | None):
            raise refusal(f"have a {name} that is not text", "Put it in quotes.")
    for name in {"client_kwargs", "config_kwargs"} & options.keys():
        if not isinstance(options[name], Mapping):
            raise refusal(f"have a {name} that is not names with values")
    try:
        text = json.dumps(dict(options), sort_keys=True)
    except (TypeError, ValueError):
        raise refusal("hold an object", "Give only text, numbers, lists and dicts.") from None
    if re.search(r'"endpoint_url": "[^"]*[@?]', text):
        cause = "have a user, password or signature in endpoint_url, which errors would quote"
        raise refusal(cause, "Give the plain address, and a profile.")
    if _is_plain(options):
        return Rule(prefix, text)
    return Rule(prefix, holder=holder, key=key) if holder else Rule(prefix, holder=hold(text))


def read_rules(given: StorageOptions) -> Rules:
    """Options that name no prefix, as pandas and xarray take them, are for every URL."""
    file: object = ""
    holder = None
    if isinstance(given, str) and _TYPED_OUT.match(given) and not os.path.exists(given):
        remedy = "Save them in a file, and give its name."
        raise InputError("bad-storage-options", "", "The storage options are not a file.", remedy)
    if isinstance(given, str | os.PathLike):
        file = place = readable_file(locate(given))
        with place.open() as stream:
            given = parse_options(stream.read(MOST_TEXT_BYTES), place)
        if place.local:
            holder = Holder(str(place), place.local.stat().st_mtime_ns)
    if not isinstance(given, Mapping):
        cause = "The storage options are not names with values."
        raise InputError("bad-storage-options", file, cause, _EXAMPLE)
    urls = [isinstance(key, str) and is_url(key) for key in given]
    nested = [isinstance(v, Mapping) and not str(k).endswith("kwargs") for k, v in given.items()]
    if not any(urls) and not any(nested):
        return (_rule("", given, file, holder),)
    if not all(urls):
        cause = f"Entry {urls.index(False) + 1} of the storage options is not a URL prefix."
        raise InputError("bad-storage-options", file, cause, _EXAMPLE)
    rules = (_rule(key, options, file, holder) for key, options in given.items())
    return tuple(sorted(rules, key=lambda rule: -len(rule.prefix)))


def using_storage(given: StorageOptions) -> contextlib.AbstractContextManager[None]:
    """Put options in force for a block. With None, those that are in force stay."""
    return contextlib.nullcontext() if given is None else following(read_rules(given))


def with_storage_options(function: Function) -> Function:
    """Put a public function's `storage_options` in force while it runs, and document them."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with using_storage(options.get("storage_options")):
            return function(*arguments, **options)

    before, title, after = (inspect.getdoc(function) or "").partition("Args:\n")
    listed, gap, rest = after.partition("\n\n")
    call.__doc__ = f"{before}{title}{listed}{_HELP}{gap}{rest}"
    return cast(Function, call)
