"""A place in an S3 bucket. boto3 finds the endpoint and the credentials, and repeats failed requests."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from kvstore_api.backup.places import BackupError, PlaceFailed

_CONFIG = Config(retries={"mode": "standard", "max_attempts": 4}, connect_timeout=10, read_timeout=30)


class Bucket:
    def __init__(self, name: str, prefix: str) -> None:
        if not name:
            raise BackupError("the bucket's name is missing: write s3://BUCKET/PREFIX")
        self._name, self._prefix = name, f"{prefix.strip('/')}/".lstrip("/")
        with self._failing("reach", ""):
            self._client = boto3.client("s3", config=_CONFIG)

    def __str__(self) -> str:
        return f"s3://{self._name}/{self._prefix}".rstrip("/")

    def create(self, name: str, content: bytes) -> bool:
        with self._failing("write", name, unless="PreconditionFailed"):
            self._client.put_object(Bucket=self._name, Key=self._prefix + name, Body=content, IfNoneMatch="*")
            return True
        return False

    def read(self, name: str) -> bytes | None:
        with self._failing("read", name, unless="NoSuchKey"):
            return bytes(self._client.get_object(Bucket=self._name, Key=self._prefix + name)["Body"].read())
        return None

    def sizes(self, folder: str) -> dict[str, int]:
        with self._failing("list", folder):
            paginator = self._client.get_paginator("list_objects_v2")
            pages = paginator.paginate(Bucket=self._name, Prefix=f"{self._prefix}{folder}/")
            return {
                each["Key"].removeprefix(self._prefix): each["Size"]
                for page in pages
                for each in page.get("Contents", ())
            }

    def delete(self, name: str) -> None:
        with self._failing("delete", name):
            self._client.delete_object(Bucket=self._name, Key=self._prefix + name)

    @contextmanager
    def _failing(self, verb: str, name: str, unless: str = "") -> Iterator[None]:
        try:
            yield
        except (BotoCoreError, ClientError, ValueError) as error:
            if not (
                unless and isinstance(error, ClientError) and error.response["Error"].get("Code") == unless
            ):
                raise PlaceFailed(f"cannot {verb} {self}/{name}: {error}") from None
