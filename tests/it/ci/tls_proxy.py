"""Puts TLS in front of a port or a Unix socket, and prints the port that it listens on."""

import asyncio
import contextlib
import ssl
import sys


async def copy(reader, writer):
    with contextlib.suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()


async def main(target):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    if not target.isdigit():
        # As a Docker service does.
        context.load_verify_locations("ca.pem")
        context.verify_mode = ssl.CERT_REQUIRED

    async def serve(reader, writer):
        if target.isdigit():
            inner = await asyncio.open_connection("127.0.0.1", int(target))
        else:
            inner = await asyncio.open_unix_connection(target)
        await asyncio.gather(copy(reader, inner[1]), copy(inner[0], writer))

    server = await asyncio.start_server(serve, "127.0.0.1", 0, ssl=context)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


asyncio.run(main(sys.argv[1]))
