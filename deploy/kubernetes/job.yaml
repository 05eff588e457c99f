# One reconstruction on the dask operator. It needs the image of deploy/docker in a registry, the
# secret daskrecon-tls, and a ReadWriteMany claim daskrecon-data that holds the inputs.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: daskrecon
spec:
  job:
    spec:
      # The operator frees the workers only once this pod has ended. Restarting would not mend bad
      # input or a solve that stops short, and would keep them for ever.
      restartPolicy: Never
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      containers:
        - name: job
          image: &image registry.example.org/daskrecon:latest
          args:
            - daskrecon
            - reconstruct
            - /data/counts.zarr
            - --power=/data/pk.txt
            - --checkpoint=/data/checkpoint
            - --output=/data/field.zarr
            - --scheduler=tls://daskrecon-scheduler:8786
            - --min-workers=8
            - --wait=900
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/client.pem
            - --tls-key=/tls/client.key
          env:
            # The operator would set a tcp:// address here.
            - &address {name: DASK_SCHEDULER_ADDRESS, value: "tls://daskrecon-scheduler:8786"}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - &data-mount {name: data, mountPath: /data}
            - &tls-mount {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - &data {name: data, persistentVolumeClaim: {claimName: daskrecon-data}}
        - &tls {name: tls, secret: {secretName: daskrecon-tls}}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [scheduler.sh, /tls, $(POD_IP), --no-dashboard]
              env:
                - name: POD_IP
                  valueFrom: {fieldRef: {fieldPath: status.podIP}}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 4Gi}
              volumeMounts: [*tls-mount]
          volumes: [*tls]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: daskrecon
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
      worker:
        replicas: 8
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args:
                - worker.sh
                - /tls
                - tls://daskrecon-scheduler:8786
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=4
                - --memory-limit=15GiB
                - --local-directory=/spill
              env: [*address]
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
              volumeMounts: [*data-mount, *tls-mount, {name: spill, mountPath: /spill}]
          volumes: [*data, *tls, {name: spill, emptyDir: {}}]
