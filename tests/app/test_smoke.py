from tests.ingest.test_frames import EXAMPLE
def test_a(backend):
    p=backend.enrol(); backend.send(p,EXAMPLE); print(backend.settle(p))
    for u in ['cells','cells/2/history','summary','telemetry']: print(backend.get(f"/v1/packs/{p['id']}/{u}"))
    backend.get('/openapi.json'); print(backend.http.get('/metrics').text)
def test_b(server):
    import time; t=time.time()
    p=server.enrol(); print(time.time()-t); print(server.publish(p,EXAMPLE,b'x')); print(server.settle(p)); print(server.log.read_text())
