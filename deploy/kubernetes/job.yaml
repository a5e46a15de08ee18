# One cohort, as a job for the Dask operator. The operator starts a scheduler and workers, and
# deletes them when the job ends, whether or not it succeeds. Set the three images, the two URLs and
# the workers' replicas. To fit what is left, delete this job and apply it again.
# The operator's autoscaler cannot reach a scheduler that requires TLS, so none is declared.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dkiscale
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
      containers:
        - name: client
          image: registry.example.org/dkiscale:0.2.0
          env:
            - { name: BIDS, value: "s3://my-bucket/bids" }
            - { name: OUT, value: "s3://my-bucket/derivatives/dkiscale" }
          command:
            - bash
            - -c
            - |
              # This pod may start before the scheduler's does.
              timeout 900 bash -c 'until : </dev/tcp/dkiscale-scheduler/8786; do sleep 2; done'
              dkiscale run "$BIDS" "$OUT" participant --cluster tls://dkiscale-scheduler:8786
              fitted=$?
              # The tables and the page are wanted even if some scans have failed.
              dkiscale run "$BIDS" "$OUT" group && exit "$fitted"
          envFrom:
            - configMapRef: { name: dkiscale }
            - secretRef: { name: dkiscale-s3 }
          resources:
            requests: { cpu: "1", memory: 2G }
            limits: { memory: 2G }
          volumeMounts:
            - { name: tls, mountPath: /tls, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: tls
          secret: { secretName: dkiscale-tls, defaultMode: 288 } # 0440
        - name: scratch
          emptyDir: {}
  cluster:
    spec:
      worker:
        replicas: 20
        spec:
          automountServiceAccountToken: false
          securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
          containers:
            - name: worker
              image: registry.example.org/dkiscale:0.2.0
              command:
                - dask
                - worker
                - tls://dkiscale-scheduler:8786
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=1
                - --memory-limit=1.5GB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom:
                - configMapRef: { name: dkiscale }
                - secretRef: { name: dkiscale-s3 }
              resources:
                # A scan of the Human Connectome Project is 4.2 GB as float32. Its download
                # and its outputs need room too.
                requests: { cpu: "1", memory: 1500M, ephemeral-storage: 12G }
                limits: { memory: 1500M }
              volumeMounts:
                - { name: tls, mountPath: /tls, readOnly: true }
                - { name: scratch, mountPath: /tmp }
          volumes:
            - name: tls
              secret: { secretName: dkiscale-tls, defaultMode: 288 } # 0440
            - name: scratch
              emptyDir: {}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: { runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000 }
          containers:
            - name: scheduler
              image: registry.example.org/dkiscale:0.2.0
              command:
                - dask
                - scheduler
                - --protocol=tls
                - --port=8786
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom:
                - configMapRef: { name: dkiscale }
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              readinessProbe:
                tcpSocket: { port: tcp-comm }
              resources:
                requests: { cpu: "1", memory: 2G }
                limits: { memory: 2G }
              volumeMounts:
                - { name: tls, mountPath: /tls, readOnly: true }
                - { name: scratch, mountPath: /tmp }
          volumes:
            - name: tls
              secret: { secretName: dkiscale-tls, defaultMode: 288 } # 0440
            - name: scratch
              emptyDir: {}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dkiscale
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm }
